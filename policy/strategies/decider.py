"""The decisions of one inference, with no I/O and no clock. A live device and the simulator both drive it."""

from collections.abc import Collection, Mapping
from enum import Enum, auto

from ..channel import Reading
from ..rules import Rule
from .interface import RacingRule, Upload


class Action(Enum):
    """What the driver must do next, and the event with which it reports back."""

    RUN = auto()
    """Run to the next stop: `reached`. If an upload's reply comes first: `replied`."""
    SEND = auto()
    """Encode this cut: `uploading`."""
    REFINE = auto()
    """Encode the next round of the cut that was sent: `uploading`."""
    CANCEL = auto()
    """Give up the upload in flight: `cancelled`."""
    WAIT = auto()
    """Await the reply: `replied`, or `asked_for_more`."""
    DONE = auto()
    """The answer is the reply, or the device's own output if no upload is in flight."""


class Decider:
    """Turns each event into the next action. The first event is `reached`, for cut 0.

    `next_stops` maps a cut to the next at which the device can stop. By default that is every cut.
    Nothing is sent at a `barred` cut, whatever the rule says. The last that is placed must not be one.

    Attributes:
        readings: The channel at each cut so far. Cuts between two stops get the reading of the later.
        begun: How many stages were started. One that a reply overtakes counts, since it cannot be stopped.
        alone: The edge was needed and lost, so the device runs every stage.
    """

    def __init__(
        self,
        rule: Rule,
        placed: int,
        stage_count: int,
        sends_output: bool = True,
        may_race: bool = True,
        has_tail: bool = False,
        next_stops: Mapping[int, int] | None = None,
        barred: Collection[int] = (),
    ) -> None:
        self.readings: list[Reading] = []
        self.cut = -1
        self.begun = 0
        self.alone = False
        self.can_finish = placed == stage_count and not has_tail
        self.rule = rule
        self._racing = rule if may_race and isinstance(rule, RacingRule) else None
        self._placed = placed
        self._next_stops = next_stops or {}
        self._barred = barred
        self._finishing = False
        self._silent_cut = None if sends_output else stage_count

    @property
    def may_finish_unheard(self) -> bool:
        """Whether a race can end on the device, with nothing more sent."""
        return self._racing is not None and self.can_finish and self._silent_cut is not None

    def sent_at_once(self, reading: Reading) -> Action:
        """The first event instead of `reached`, for an input that is sent from cut 0 whatever the rule says."""
        self.passed(reading)
        return Action.SEND

    def reached(self, reading: Reading, upload: Upload | None = None, has_left: bool = False) -> Action:
        """The device is at the next cut, and has read the channel. `upload` is the one in flight.

        Once that `has_left` whole, the edge will record its answer, so no other upload may replace it.
        """
        self.passed(reading)
        if self.alone:
            return self.edge_lost()
        if upload is None:
            must_go_on = self._finishing or self.cut in self._barred
            goes_on = self.cut < self._placed and (must_go_on or not self.rule.should_send(self.cut, self.readings))
            return self._run() if goes_on else self._send()
        may_switch = (not has_left and self.cut not in self._barred) or self.cut == self._silent_cut
        if may_switch and self._racing is not None and self._racing.should_switch(self.cut, self.readings, upload):
            return Action.CANCEL
        return self.uploading(upload)

    def passed(self, reading: Reading) -> None:
        """The same, where another event has come meanwhile and decides."""
        self.cut = self._next_stop()
        self.readings += [reading] * (self.cut + 1 - len(self.readings))

    def uploading(self, upload: Upload) -> Action:
        """An upload is in flight, or about to leave."""
        rule, cut = self._racing, self.cut
        races = rule is not None and cut < self._placed and rule.should_continue(cut, self.readings, upload)
        return self._run() if races else Action.WAIT

    def cancelled(self) -> Action:
        """The upload was given up."""
        return self._send()

    def replied(self) -> Action:
        """The reply is here."""
        return Action.DONE

    def asked_for_more(self, finishing_pays: bool) -> Action:
        """The edge found the answer too close to give. A device that `can_finish` may do that instead."""
        if not (finishing_pays and self.can_finish):
            return Action.REFINE
        self._finishing = True
        return self._run() if self.cut < self._placed else self._send()

    def edge_lost(self) -> Action:
        """The edge cannot be reached. Only a device that `can_finish` has anything left to decide."""
        self.alone = True
        return self._run() if self.cut < self._placed else Action.DONE

    def _next_stop(self) -> int:
        return self._next_stops.get(self.cut, self.cut + 1)

    def _run(self) -> Action:
        self.begun = self._next_stop()
        return Action.RUN

    def _send(self) -> Action:
        return Action.DONE if self.cut == self._silent_cut else Action.SEND
