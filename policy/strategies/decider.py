"""The decisions of one inference, with no I/O and no clock. A live device and the simulator both drive it."""

from enum import Enum, auto

from ..channel import Reading
from ..rules import Rule
from .interface import RacingRule, Upload


class Action(Enum):
    """What the driver must do next, and the event with which it reports back."""

    RUN = auto()
    """Run the next stage: `reached`. If an upload's reply comes first: `replied`."""
    SEND = auto()
    """Encode this cut: `uploading`."""
    CANCEL = auto()
    """Give up the upload in flight: `cancelled`."""
    WAIT = auto()
    """Await the reply: `replied`."""
    DONE = auto()
    """The answer is the reply, or the device's own output if no upload is in flight."""


class Decider:
    """Turns each event into the next action. The first event is `reached`, for cut 0.

    Attributes:
        readings: The channel at each cut so far.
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
    ) -> None:
        self.readings: list[Reading] = []
        self.cut = -1
        self.begun = 0
        self.alone = False
        self.can_finish = placed == stage_count and not has_tail
        self.rule = rule
        self._racing = rule if may_race and isinstance(rule, RacingRule) else None
        self._placed = placed
        self._silent_cut = None if sends_output else stage_count

    def reached(self, reading: Reading, upload: Upload | None = None) -> Action:
        """The device is at the next cut, and has read the channel. `upload` is the one in flight."""
        self.readings.append(reading)
        self.cut += 1
        if self.alone:
            return self.edge_lost()
        if upload is None:
            goes_on = self.cut < self._placed and not self.rule.should_send(self.cut, self.readings)
            return self._run() if goes_on else self._send()
        if self._racing is not None and self._racing.should_switch(self.cut, self.readings, upload):
            return Action.CANCEL
        return self.uploading(upload)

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

    def edge_lost(self) -> Action:
        """The edge cannot be reached. Only a device that `can_finish` has anything left to decide."""
        self.alone = True
        return self._run() if self.cut < self._placed else Action.DONE

    def _run(self) -> Action:
        self.begun = self.cut + 1
        return Action.RUN

    def _send(self) -> Action:
        return Action.DONE if self.cut == self._silent_cut else Action.SEND
