"""What a picture file costs to decode at either end, told from its header."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from ...base.drift import Drift, RunningMean
from ...base.tuning import Profiling
from ...payloads.codecs.containers import Header
from ...payloads.ladders import Cost, File, FileLimits, Gate, Ladder, Step
from ...stages.preprocessing import Preprocessing

FILE_STEP = Step(File(0, "raw"), key="file")
AT_ONCE = Ladder(())  # what comes before a file that no other rung is tried for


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


class FilePrices(NamedTuple):
    """One moment's estimates for picture files. The first four are as in `FirstFileCosts`.

    Attributes:
        shared: What sending any file costs.
        usual: The size and the work of the average file, or zeros if none has been seen.
        recent: The headers of some inputs, with None for one that is no picture file.
    """

    preprocessing: Preprocessing
    limits: FileLimits | None
    decoding_s: float
    edge_decoding_s: float
    shared: Cost
    usual: tuple[float, float]
    recent: Sequence[Header | None] = ()

    def allow(self, header: Header) -> bool:
        """Whether a file may go as it is."""
        return self.limits is not None and self.limits.allow(header, self.preprocessing)

    def ladder(self, size_bytes: float, units: float, before: Ladder = AT_ONCE) -> Ladder:
        """The ladder that sends a file of this size and work, if the steps `before` that pass it on."""
        shared = self.shared
        cost = Cost(size_bytes, shared.encode_s, units * self.edge_decoding_s, shared.read_s, shared.call_s)
        return Ladder((*before.steps, Step(FILE_STEP.rung, _OPEN, cost, FILE_STEP.key)), before.agreement)


_OPEN = Gate()


def work(header: Header, preprocessing: Preprocessing) -> int:
    """The units of work in decoding a file. It passes over each byte, pixel and model's pixel at much the same rate."""
    return header.size_bytes + header.width * header.height + preprocessing.height * preprocessing.width


class FileCosts:
    """Follows the files that a device is given. Only the estimator changes it."""

    def __init__(self, first: FirstFileCosts) -> None:
        self._preprocessing = first.preprocessing
        self._limits = first.limits
        self._decoding_s = Drift({0: first.decoding_s})
        self._edge_decoding_s = Drift({0: first.edge_decoding_s})
        headers = [header for header in first.examples if header is not None]
        self._recent = deque(first.examples, maxlen=Profiling.SIZED_EXAMPLES)
        self._file_share = _mean_of([header is not None for header in first.examples])
        self._sendable_share = _mean_of(list(map(self._is_sendable, first.examples)))
        self._size_bytes = _mean_of([header.size_bytes for header in headers])
        self._work = _mean_of([work(header, first.preprocessing) for header in headers])

    @property
    def are_mostly_sendable(self) -> bool:
        """Whether most inputs are files that can go as they are."""
        return self._sendable_share.value > 0.5

    def prices(self, shared: Cost) -> FilePrices:
        """The estimates as they stand."""
        units_s = self._decoding_s[0], self._edge_decoding_s[0]
        usual = self._size_bytes.value, self._work.value
        return FilePrices(self._preprocessing, self._limits, *units_s, shared, usual, tuple(self._recent))

    def mean_read_s(self, others_s: float) -> tuple[float, float]:
        """The mean time to read an input, as the part of picture files and that of others, which take `others_s`."""
        share = self._file_share.value
        return share * self._work.value * self._decoding_s[0], (1 - share) * others_s

    def saw(self, header: Header | None) -> None:
        """Note one input."""
        self._recent.append(header)
        self._file_share.add(header is not None)
        self._sendable_share.add(self._is_sendable(header))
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

    def _is_sendable(self, header: Header | None) -> bool:
        return header is not None and self._limits is not None and self._limits.allow(header, self._preprocessing)


def _mean_of(values: Sequence[float]) -> RunningMean:
    return RunningMean(sum(values) / max(len(values), 1), len(values))
