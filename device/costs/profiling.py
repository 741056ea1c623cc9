"""Times a model on this device, and the calls to its edge."""

import statistics
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...base.errors import InputError
from ...base.machine import cpu_quota, describe_machine
from ...base.tuning import Choosing, Profiling
from ...models import timing
from ...models.answers import kind_replying
from ...models.inputs import Input
from ...models.timing import MACHINE_PROFILE, CallCost, MachineProfile, Start
from ...payloads.codecs import needs_basis
from ...payloads.codecs.containers import Header, header_of
from ...payloads.ladders import Cost, Features, FileLimits, Ladder, Needs, UploadRung, usual_rung_class
from ...protos.offer import Offer
from ...stages.made_up import made_up_file
from ...stages.manifest import Manifest
from ...stages.preprocessing import SHRINKING_MARGINS, Decoding, Preprocessing
from ..model.store import StageStore
from ..settings import Settings
from ..transport.client import EdgeClient
from .estimator import FirstEstimates, slower_packing
from .files import FirstFileCosts, work


class Profiler:
    """Makes a device's first estimates. `examples` are inputs like the real ones, and `start` is how work is timed."""

    def __init__(
        self,
        settings: Settings,
        client: EdgeClient,
        store: StageStore,
        examples: Sequence[Input],
        start: Start = Start.LATER,
    ) -> None:
        self._settings = settings
        self._client = client
        self._store = store
        self._examples = examples
        self._start = start

    def first_estimates(self, offer: Offer, given: MachineProfile | None) -> FirstEstimates:
        """Without a `given` profile the stages are timed, unless they have been before."""
        manifest = offer.manifest
        settings = self._settings
        if given is not None:
            given.check_fits(manifest, settings.engine, settings.profiled_codec)
        examples = self._readable(manifest)
        machine = given or self._stored_or_measured(offer, examples)

        first = FirstEstimates.of_profile(machine, offer.edge_s, settings.device_power_w)
        first = replace(first, tail_s=offer.tail_s, decoding=offer.decoding, barred=settings.barred_cuts(manifest))
        if offer.ladders:
            factor = self._packing_factor(manifest, offer.ladders, examples)
            first = replace(first, ladders=[slower_packing(one, factor) for one in offer.ladders], is_calibrated=True)
            proposers = [one.proposer for one in offer.proposers]
            budget = offer.promise.budget if offer.promise else 1.0
            first = replace(first, proposers=proposers, budget=budget)
        elif settings.chooses_ways:
            first = replace(first, ladders=[*first.ladders, *self._lossless(manifest, examples, _edge_share(first))])
        if manifest.head and settings.profiled_codec == "raw" and not offer.ladders:
            first = replace(first, ladders=[_packed_table(ladder, manifest) for ladder in first.ladders])
        if settings.reply or manifest.head:
            first = replace(first, reply_bytes=kind_replying(manifest, settings.reply).reply_bytes())
        if settings.throttle and self._client.reachable:
            first = replace(
                first, call_work_s=self._mean_s(partial(self._client.retry, partial(self._client.probe, 0)))
            )

        # No stored profile knows today's inputs.
        decoding: Decoding = "shrunk" if settings.quick_decode else offer.decoding
        first = replace(first, files=self._file_costs(offer, first, examples, decoding))
        if others := [one for one in examples if first.files is None or header_of_input(one) is None]:
            if settings.quick_decode and others[0].frame is not None:
                decoding = "scaled"
            first = replace(first, read_s={**first.read_s, Needs.DECODED: self._decoding_s(manifest, others, decoding)})
        return first

    def measure(self, offer: Offer, repeats: int) -> MachineProfile:
        """A new profile."""
        return self._measure(offer, self._readable(offer.manifest), repeats)

    def _readable(self, manifest: Manifest) -> list[Input]:
        """A few of the examples. One that is bad will be reported when it is run."""
        found = []
        for example in _spread(self._examples, Profiling.EXAMPLES):
            with suppress(InputError):
                example.decoded(manifest)
                found.append(example)
        return found

    def _stored_or_measured(self, offer: Offer, examples: Sequence[Input]) -> MachineProfile:
        """The stored profile of this work on this machine, or else a new one."""
        manifest = offer.manifest
        settings = self._settings
        cache = self._store.cache
        setting = (settings.engine, settings.threads, settings.profiled_codec)
        short_key = repr((timing.architecture_of(manifest), describe_machine(), *setting))
        key = repr((short_key, timing.shapes_of(manifest), cpu_quota(), self._start is Start.WARM))

        # A profile under the shorter key timed each stage alone in a loop. It serves while the edge is away.
        for one in [key] if self._client.reachable else [key, short_key]:
            stored = cache.load(MACHINE_PROFILE, one)
            if stored is not None and stored.is_of(manifest):
                return stored

        profile = self._measure(offer, examples, Profiling.REPEATS)
        cache.store(MACHINE_PROFILE, key, profile)
        return profile

    def _measure(self, offer: Offer, examples: Sequence[Input], repeats: int) -> MachineProfile:
        manifest = offer.manifest
        settings = self._settings
        example = examples[0] if examples else Input.made_up(manifest, 0)
        load = partial(self._store.stand_in, offer)
        stages = timing.time_stages(
            manifest,
            load,
            self._store.joins,
            repeats,
            start=self._start,
            most_bytes=Profiling.HELD_BYTES,
            loads_any=True,
        )
        profile = timing.profile_machine(
            manifest,
            stages,
            partial(example.decoded, manifest, "shrunk" if settings.quick_decode else "exact"),
            engine=settings.engine,
            codec=settings.profiled_codec,
            repeats=repeats,
            start=self._start,
        )
        return replace(profile, call=self._call_cost(repeats))

    def _call_cost(self, repeats: int) -> CallCost:
        def median_s(size_bytes: int) -> float:
            probe = partial(self._client.probe, size_bytes)
            return statistics.median(self._client.retry(probe) for _ in range(repeats))

        fixed_s = median_s(0)
        for size_bytes in Profiling.PROBE_BYTES:
            extra_s = max(median_s(size_bytes) - fixed_s, 0.0)
            if extra_s > Profiling.SLOW_PROBE_S:
                break
        return CallCost(fixed_s, extra_s / size_bytes)

    def _mean_s(self, job: Callable[[], object]) -> float:
        return timing.time_in_turn([job], Profiling.REPEATS, self._start)[0].mean_s

    def _decoding_s(self, manifest: Manifest, examples: Sequence[Input], decoding: Decoding) -> float:
        repeats = 2 if len(examples) > 1 else Profiling.REPEATS
        reads = [partial(example.decoded, manifest, decoding) for example in examples]
        return statistics.fmean(timing.time_in_turn([read], repeats, Start.FIRST)[0].mean_s for read in reads)

    def _file_costs(
        self, offer: Offer, first: FirstEstimates, examples: Sequence[Input], decoding: Decoding
    ) -> FirstFileCosts | None:
        """They are timed on the examples that are picture files, or else on a made-up one."""
        manifest = offer.manifest
        preprocessing = manifest.preprocessing
        if preprocessing is None or preprocessing.picture_count > 1:
            return None

        def unit_s(files: Sequence[Input], decoding: Decoding) -> float:
            units = statistics.fmean(work(header, preprocessing) for header in map(header_of_input, files) if header)
            return self._decoding_s(manifest, files, decoding) / units

        files = list(filter(header_of_input, examples))
        decoding_s = exact_s = unit_s(files or [Input.of(made_up_file(preprocessing))], decoding)
        if decoding in SHRINKING_MARGINS:  # the edge never does that
            exact_s = unit_s([Input.of(made_up_file(preprocessing))], "exact")

        limits = self._file_limits(offer, first, preprocessing)
        headers = []
        for example in _spread(self._examples, Profiling.SIZED_EXAMPLES):
            with suppress(InputError):
                headers.append(header_of_input(example))
        return FirstFileCosts(preprocessing, limits, decoding_s, _edge_share(first) * exact_s, headers)

    def _file_limits(self, offer: Offer, first: FirstEstimates, preprocessing: Preprocessing) -> FileLimits | None:
        settings = self._settings
        limits = offer.file_limits or FileLimits.least(preprocessing)
        if settings.features_only:
            return None
        if settings.chooses_ways or offer.ladders:
            return limits
        if settings.profiled_codec == "raw":
            return None
        # Whoever names a codec wants few bytes, and gets a file only where that is fewer still.
        return replace(limits, most_bytes=min(limits.most_bytes, first.machine.cuts[0].size_bytes))

    def _lossless(self, manifest: Manifest, examples: Sequence[Input], edge_share: float) -> list[Ladder]:
        """A ladder for each cut that is worth coding. The picture is timed, and one tensor stands for the others."""
        decoded = (examples[0] if examples else Input.made_up(manifest, 0)).decoded(manifest)
        worth = [
            cut
            for cut in range(len(manifest.cuts))
            if manifest.leaves_work(cut) and manifest.cut_bytes(cut) >= Choosing.LEAST_CODED_BYTES
        ]

        def cost(cut: int) -> Cost:
            rung = usual_rung_class(cut)(cut, "lossless")
            held = timing.stand_in_held(manifest, cut, decoded)
            encode_s = self._mean_s(partial(rung.pack, held))
            return Cost(rung.pack(held).size_bytes, encode_s, edge_share * encode_s)

        ladders = [Ladder.of(usual_rung_class(0)(0, "lossless"), cost(0))] if 0 in worth else []
        if later := [cut for cut in worth if cut]:
            typical = min(later, key=lambda cut: abs(manifest.cut_bytes(cut) - Profiling.TYPICAL_CUT_BYTES))
            per_byte = [value / manifest.cut_bytes(typical) for value in cost(typical)[:3]]
            for cut in later:
                own = Cost(*(one * manifest.cut_bytes(cut) for one in per_byte))
                ladders.append(Ladder.of(Features(cut, "lossless"), own))
        return ladders

    def _packing_factor(self, manifest: Manifest, ladders: Sequence[Ladder], examples: Sequence[Input]) -> float:
        """How much longer packing takes here than on the machine that calibrated, by one rung that needs no basis."""
        timable = [
            (rung, cost.encode_s)
            for rung, _, cost, _ in (ladder.steps[0] for ladder in ladders)
            if isinstance(rung, UploadRung) and rung.cut in manifest.narrow_cuts and cost.encode_s
            if rung.needs is Needs.DECODED and rung.codec != "raw" and not needs_basis(rung.codec)
        ]
        if not timable:
            return 1.0

        # An exact codec's time depends much on the values, and a short one is mostly noise.
        rung, calibrated_s = max(timable, key=lambda one: (not one[0].is_exact, one[1]))
        example = examples[0] if examples else Input.made_up(manifest, 0)
        held = timing.stand_in_held(manifest, rung.cut, example.decoded(manifest))
        return self._mean_s(partial(rung.pack, held)) / calibrated_s


def _packed_table(ladder: Ladder, manifest: Manifest) -> Ladder:
    """A finished table of boxes is mostly rows of zeros, which no made-up tensor shows."""
    rung, _, cost, _ = ladder.steps[0]
    if manifest.leaves_work(rung.cut):
        return ladder
    return Ladder.of(replace(rung, codec="lossless"), cost._replace(size_bytes=Profiling.TABLE_BYTES))


def _spread(examples: Sequence[Input], most: int) -> Sequence[Input]:
    return examples[:: max(-(-len(examples) // most), 1)]


def header_of_input(example: Input) -> Header | None:
    """That of its picture file, if it has one."""
    file = example.with_file().file
    return None if file is None else header_of(file)


def _edge_share(first: FirstEstimates) -> float:
    """Until it has been seen to decode, the edge is taken to be as much quicker at that as at the stages."""
    return sum(first.edge_s) / (sum(first.stage_s) or 1.0)
