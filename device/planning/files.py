"""What a picture file costs to decode at either end, told from its header."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...base.drift import Drift, RunningMean
from ...base.lazy import changed
from ...payloads.codecs.containers import Header
from ...payloads.ways import File, FileLimits, Way
from ...policy.latency import Cost
from ...stages.preprocessing import Preprocessing

FILE_WAY = File(0, "raw", key="file")


class FirstFileCosts(NamedTuple):
    """What a device expects of picture files before its first inference.

    Attributes:
        limits: Those of the files that it may send. None if it sends none.
        decoding_s, edge_decoding_s: The time for each unit of a file's `work`, on the device and on the edge.
        examples: The headers of the inputs that it was shown, with None for one that is no picture file.
    """

    preprocessing: Preprocessing
    limits: FileLimits | None
    decoding_s: float
    edge_decoding_s: float
    examples: Sequence[Header | None] = ()


class PricedFile(NamedTuple):
    """One input's file as a `way`, and the time that the device would take to decode it instead."""

    way: Way
    decoding_s: float


def work(header: Header, preprocessing: Preprocessing) -> int:
    """Reading passes over each byte, each pixel and each of the model's pixels, at much the same rate."""
    return header.size_bytes + header.width * header.height + preprocessing.height * preprocessing.width


def _mean_of(values: Sequence[float]) -> RunningMean:
    return RunningMean(sum(values) / max(len(values), 1), len(values))


class FileCosts:
    """Follows the files that a device is given. Only the estimator changes it."""

    def __init__(self, first: FirstFileCosts) -> None:
        self._preprocessing = first.preprocessing
        self._limits = first.limits
        self._decoding_s = Drift({0: first.decoding_s})
        self._edge_decoding_s = Drift({0: first.edge_decoding_s})
        headers = [header for header in first.examples if header is not None]
        self._file_share = _mean_of([header is not None for header in first.examples])
        self._sendable_share = _mean_of([header is not None and self._allows(header) for header in first.examples])
        self._size_bytes = _mean_of([header.size_bytes for header in headers])
        self._work = _mean_of([work(header, first.preprocessing) for header in headers])

    @property
    def may_send(self) -> bool:
        """Whether any file can go as it is."""
        return self._limits is not None

    def priced(self, header: Header, way: Way) -> PricedFile | None:
        """This file in `way`, which has the costs that all files share. None if it may not be sent."""
        if not self._allows(header):
            return None
        units = work(header, self._preprocessing)
        return PricedFile(self._sized(way, header.size_bytes, units), units * self._decoding_s[0])

    def usual_way(self, way: Way) -> Way | None:
        """The same for the average file, if most inputs are files that can be sent."""
        if self._sendable_share.value <= 0.5:
            return None
        return self._sized(way, self._size_bytes.value, self._work.value)

    def mean_read_s(self, others_s: float) -> float:
        """The mean time to read an input, where those that are no picture file take `others_s`."""
        share = self._file_share.value
        return share * self._work.value * self._decoding_s[0] + (1 - share) * others_s

    def saw(self, header: Header | None) -> None:
        """Note one input."""
        self._file_share.add(header is not None)
        self._sendable_share.add(header is not None and self._allows(header))
        if header is not None:
            self._size_bytes.add(header.size_bytes)
            self._work.add(work(header, self._preprocessing))

    def decoded(self, times_s: Sequence[tuple[Header, float]], on_edge: bool) -> None:
        """Note how long some files took to decode."""
        if times_s:
            units = sum(work(header, self._preprocessing) for header, _ in times_s)
            drift = self._edge_decoding_s if on_edge else self._decoding_s
            drift.observe({0: sum(time_s for _, time_s in times_s) / units}, len(times_s))

    def refused(self, header: Header) -> None:
        """A sound file was refused, as by a proxy with a limit of its own. None so large is tried again."""
        least_bytes = FileLimits.least(self._preprocessing).most_bytes
        if self._limits is not None and least_bytes < header.size_bytes <= self._limits.most_bytes:
            self._limits = replace(self._limits, most_bytes=header.size_bytes - 1)

    def _allows(self, header: Header) -> bool:
        """A deep picture is decoded here, since only its values tell whether to warn. Its file then saves nothing."""
        return self._limits is not None and not header.is_deep and self._limits.allow(header, self._preprocessing)

    def _sized(self, way: Way, size_bytes: float, units: float) -> Way:
        shared = way.cost
        cost = Cost(size_bytes, shared.encode_s, units * self._edge_decoding_s[0], shared.read_s, shared.call_s)
        return changed(way, cost=cost)
