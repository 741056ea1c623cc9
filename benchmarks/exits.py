"""Whether the one certificate of ladders with an exit holds, over random divisions of a narrow task's pictures.

python benchmarks/exits.py PHOTOS... --model M [--inputs 1200]

One search chooses the exit's stages and the pictures' codecs. Each division then learns a new head from pictures of its
own. The others are the population, on all of which the true agreement is known, and from which the test's inputs are
drawn with replacement. A division misses if any ladder does, with any rungs skipped, for files or pictures from memory.
"""

import argparse
from dataclasses import replace

import numpy as np
from headline import BUDGET, add_model_options
from measuring import print_table, spread

from splitwire.lab.calibration.certifying import Test, lost_share, testing_count
from splitwire.lab.calibration.early import true_logits
from splitwire.lab.calibration.heads import fit_head
from splitwire.lab.calibration.risks import Risks
from splitwire.lab.calibration.search import Search
from splitwire.lab.calibration.trials import STRANGE, read_inputs, undecoded
from splitwire.lab.calibration.whole import all_losses, boldest_families, worth_combining
from splitwire.lab.calibration.wishes import Wishes
from splitwire.models import load_model
from splitwire.models.answers import kind_of
from splitwire.models.inputs import find_inputs
from splitwire.payloads.ladders import EarlyRung, Picture
from splitwire.payloads.proposers import LearntHead
from splitwire.stages.engines import engine_named

DIVISIONS = 200


class Division:
    """The trials, but with a head that is learnt from `fitting` alone. `rows` has each input's, for both readings."""

    def __init__(self, trials, judge, rows, fitting):
        self._trials, self._judge, self._rows = trials, judge, rows
        self._outcomes = {}
        fitted = fit_head(rows[0][fitting], true_logits(judge, trials, fitting))
        self._head = LearntHead(fitted.tensors)
        left_out = list(map(trials.judged, map(judge.from_logits, fitted.left_out_logits), fitting))
        self.risks = Risks(np.array([one.margin for one in left_out]), np.array([one.loss.lost for one in left_out]))

    def outcome(self, rung, index):
        if not isinstance(rung, EarlyRung):
            return self._trials.outcome(rung, index)
        if index not in self._outcomes:
            as_file, from_memory = (self._proposed(rows[index], index) for rows in self._rows)
            self._outcomes[index] = as_file._replace(if_decoded=from_memory)
        return self._outcomes[index]

    def _proposed(self, row, index):
        logits, distance = self._head(row)
        outcome = self._trials.judged(self._judge.from_logits(logits), index)
        return outcome if distance <= self._head.reach else outcome._replace(margin=STRANGE)


def pooled_rows(loaded, trials, count):
    """What the head reads of each input: as its file, and as a picture from memory."""

    def row(given, index):
        return loaded.proposer.pooling(loaded.outputs(given, trials.held(index, loaded.proposer.cut).tensors))

    inputs = list(map(trials.given, range(count)))
    files = [undecoded(one) if loaded.reads_file_of(undecoded(one)) else one for one in inputs]
    return [np.array(list(map(row, own, range(count)))) for own in (files, inputs)]


def divisions(given):
    """A row for each number of inputs."""
    model = load_model(given.model, given.weights).split()
    samples = read_inputs(find_inputs(given.photos), model.manifest, 10_000, 0, print)
    search = Search(model, engine_named("onnx", threads=1), samples, BUDGET, wishes=Wishes(exits=True))
    whole, pricing, rng = search.chooser({}), search.pricing(), np.random.default_rng(0)
    loaded = search.early_rungs(whole.trials, pricing)[0].loaded
    families = ([Picture(0, codec) for codec in own] for own in Picture.lossy_codecs(whole.trials.held(0, 0)))
    designs = worth_combining(whole, pricing, [one for family in families for one in whole.afresh_designs(family)])
    rows = pooled_rows(loaded, whole.trials, search.input_count)

    for count in given.inputs:
        test = Test(BUDGET, testing_count(count, BUDGET), binary=True)
        agreements, shares = [], []
        for _ in range(DIVISIONS):
            fitting, population = np.split(rng.permutation(search.input_count), [count - test.count])
            division = Division(whole.trials, kind_of(model.manifest), rows, fitting)
            chooser = replace(whole, trials=division, test=test, held_out=rng.choice(population, test.count).tolist())
            if found := boldest_families(chooser, {loaded.proposer.rung: division.risks}, *designs):
                truth = replace(chooser, held_out=population.tolist())
                agreements.append(1 - max(map(lost_share, all_losses(truth, found))))
                shares.append(np.mean([taken == 1 for taken, _ in truth.climbs(found[0].steps)]))
        missed = sum(agreement < BUDGET for agreement in agreements)
        yield loaded.proposer.name, count, len(shares), missed, spread(agreements, 100, 1), spread(shares, 100, 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("photos", nargs="+", help="folders of photographs")
    parser.add_argument("--inputs", type=int, nargs="+", default=[1200], help="how many a calibration has")
    add_model_options(parser)
    header = ["exit", "inputs", "certified", "missed", "least true agreement, %", "answered by the exit, %"]
    print_table(header, divisions(parser.parse_args()))
