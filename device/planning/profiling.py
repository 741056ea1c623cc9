"""Times a model on this device, and the calls to its edge."""

import statistics
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ...base.errors import InputError
from ...base.machine import cpu_quota, describe_machine
from ...base.tuning import Profiling
from ...models import timing
from ...models.answers import kind_replying
from ...models.inputs import Input
from ...models.timing import MACHINE_PROFILE, CallCost, MachineProfile, Start
from ...payloads.codecs import needs_basis
from ...payloads.ways import Needs, Way
from ...protos.offer import Offer
from ...stages.manifest import Manifest
from ..settings import Settings
from ..transport.client import EdgeClient
from .estimator import FirstEstimates, slower_packing
from .store import StageStore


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
        first = replace(first, tail_s=offer.tail_s)
        if offer.ways:
            factor = self._packing_factor(manifest, offer.ways, examples)
            first = replace(first, ways=[slower_packing(way, factor) for way in offer.ways], is_calibrated=True)
        if settings.reply:
            first = replace(first, reply_bytes=kind_replying(manifest, settings.reply).reply_bytes())
        if examples:  # no stored profile knows today's inputs
            first = replace(first, read_s={**first.read_s, Needs.DECODED: self._decoding_s(manifest, examples)})
        return first

    def measure(self, offer: Offer, repeats: int) -> MachineProfile:
        """A new profile."""
        return self._measure(offer, self._readable(offer.manifest), repeats)

    def _readable(self, manifest: Manifest) -> list[Input]:
        """A few of the examples. One that is bad will be reported when it is run."""
        step = max(-(-len(self._examples) // Profiling.EXAMPLES), 1)
        found = []
        for example in self._examples[::step]:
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
        first_key = repr((timing.architecture_of(manifest), describe_machine(), *setting))
        key = repr((first_key, timing.shapes_of(manifest), cpu_quota(), self._start is Start.WARM))

        # The first release timed each stage alone in a loop. Its profiles serve while the edge is away.
        for one in [key] if self._client.reachable else [key, first_key]:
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
            manifest, load, self._store.joins, repeats, start=self._start, most_bytes=Profiling.HELD_BYTES
        )
        profile = timing.profile_machine(
            manifest,
            stages,
            partial(example.decoded, manifest, settings.quick_decode),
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

    def _decoding_s(self, manifest: Manifest, examples: Sequence[Input]) -> float:
        repeats = 3 if len(examples) > 1 else 5
        reads = [partial(example.decoded, manifest, self._settings.quick_decode) for example in examples]
        return statistics.fmean(timing.time_in_turn([read], repeats, Start.FIRST)[0].mean_s for read in reads)

    def _packing_factor(self, manifest: Manifest, ways: Sequence[Way], examples: Sequence[Input]) -> float:
        """How much longer packing takes here than on the machine that calibrated, by one way that needs no basis."""
        timable = [
            way
            for way in ways
            if way.cut in manifest.narrow_cuts and way.needs is Needs.DECODED and way.cost.encode_s
            if way.codec != "raw" and not needs_basis(way.codec)
        ]
        if not timable:
            return 1.0

        # An exact codec's time depends much on the values, and a short one is mostly noise.
        way = max(timable, key=lambda one: (not one.is_exact, one.cost.encode_s))
        example = examples[0] if examples else Input.made_up(manifest, 0)
        held = timing.stand_in_held(manifest, way.cut, example.decoded(manifest))
        (here,) = timing.time_in_turn([partial(way.pack, held)], Profiling.REPEATS, self._start)
        return here.mean_s / way.cost.encode_s
