"""Files as each format version wrote them, which every later release must open whole. Add samples; never edit one."""

import json
import shutil

import numpy as np
import pytest
from conftest import ROOT

from splitwire.device.cache import StageCache
from splitwire.lab.report.reading import read_run
from splitwire.models.timing import MACHINE_PROFILE
from splitwire.payloads.calibration import CALIBRATION
from splitwire.payloads.delivery import received_weights
from splitwire.protos.documents import PLAN
from splitwire.protos.offer import OFFER
from splitwire.stages.engines import engine_named

V1 = ROOT / "tests" / "stored" / "v1"


def holds(read, stored):
    """Whether everything that was stored is in what was read. Later releases may add fields."""
    if isinstance(stored, dict):
        return all(key in read and holds(read[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(read) == len(stored) and all(map(holds, read, stored))
    return read == stored


@pytest.mark.parametrize("kind", [PLAN, MACHINE_PROFILE, CALIBRATION], ids=lambda kind: kind.name)
def test_documents(kind):
    path = V1 / f"{kind.name}.json"
    assert holds(json.loads(kind.dumps(kind.load(path))), json.loads(path.read_text()))


def test_a_run_log():
    run = read_run(V1 / "run.jsonl")
    assert [record.top1 for record in run.records] == [3, 0, 3] and not run.skipped


def test_a_run_log_that_follows_the_zeros_of_a_crash(tmp_path):
    (tmp_path / "run.jsonl").write_bytes(bytes(2000) + b"\n" + (V1 / "run.jsonl").read_bytes())
    run = read_run(tmp_path / "run.jsonl")
    assert len(run.records) == 3 and run.skipped == ["line 1 is cut off."]


def test_the_stage_cache(tmp_path):
    cache = StageCache(shutil.copytree(V1 / "cache", tmp_path / "cache"))
    (record,) = (V1 / "cache" / "v1" / "records").glob("offer-*")
    offer = OFFER.loads(record.read_bytes().partition(b"\n")[2])
    arrays, bases = [np.ones((1, 3, 64, 64), np.float32)], []
    for index, files in enumerate(offer.files):
        weights, basis = received_weights(cache.read(files.weights), offer.manifest, index)
        arrays = engine_named("torch").load(offer.manifest, index, cache.read(files.program), weights)(arrays)
        bases.append(basis is not None)
    assert bases == [True, False, False] and arrays[0][0] == pytest.approx([0.072, -0.1353, -0.1117, 0.1175], abs=1e-3)
