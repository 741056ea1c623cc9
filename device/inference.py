"""The device's loop: observe, stop or run one more stage, send."""

import threading
import time
from concurrent.futures import FIRST_COMPLETED, Executor, wait
from itertools import count

from ..policy import Rule
from ..policy.strategies import RacingRule, Upload
from .errors import EdgeError, EdgeUnavailable, VersionGone
from .rig import Rig
from .stream import Stream
from .uplink import Answer, Parcel, Uplink
from .walk import Walk


class Inference:
    """Takes one input to its output.

    Attributes:
        abandoned: The uploads that a race gave up.
        abandoned_compute_s: Time spent on a stage that the reply made needless.
        troubled: A call failed on the way.
        local: The edge was needed and could not be reached, so the device finished alone.
    """

    def __init__(self, rig: Rig, uplink: Uplink, background: Executor, walk: Walk, inference_id: str) -> None:
        self.walk = walk
        self.id = inference_id
        self.abandoned: list[Upload] = []
        self.abandoned_compute_s = 0.0
        self.troubled = False
        self.local = False
        self._rig = rig
        self._uplink = uplink
        self._background = background

    def run(self, rule: Rule) -> Answer | None:
        """The edge's answer, or None if the output is the walk's own last tensors."""
        walk = self.walk
        walk.observe()
        while walk.cut < walk.placed and not rule.should_send(walk.cut, walk.readings):
            walk.step()
            walk.observe()
        if not walk.costs.sends(walk.cut):
            return None

        can_finish = walk.placed == walk.manifest.stage_count
        if self._rig.client.reachable or not can_finish:
            try:
                parcel = self._uplink.parcel(walk, self.id)
                if isinstance(rule, RacingRule) and self._continues(rule, _unsent(parcel)):
                    return self._race(rule, parcel, can_finish)
                return self._send(parcel, can_finish)
            except EdgeUnavailable:
                if not can_finish:
                    raise
        self.local = self.troubled = True
        while walk.cut < walk.placed:
            walk.step()
        return None

    def _send(self, parcel: Parcel, can_finish: bool) -> Answer:
        """Send, and try again while the edge is away, unless the device could as well finish by itself."""
        attempts = count(int(self.troubled))

        def attempt() -> Answer:
            number = next(attempts)
            self.troubled = number > 0
            return self._uplink.send(self.walk, parcel, number)

        return self._rig.client.retry(attempt, 0.0 if can_finish else self._rig.timeout_s)

    def _race(self, rule: RacingRule, parcel: Parcel, can_finish: bool) -> Answer | None:
        """Go on computing while the upload runs, and switch to a later cut when the rule says so."""
        walk = self.walk
        with self._uplink.air:
            stream = self._stream(parcel)
            try:
                while self._step_before(stream):
                    walk.observe()
                    if rule.should_switch(walk.cut, walk.readings, stream.progress()) and not stream.done.done():
                        self.abandoned.append(stream.cancel())
                        if not walk.costs.sends(walk.cut):
                            return None
                        stream = self._stream(self._uplink.parcel(walk, self.id))
                    if not self._continues(rule, stream.progress()):
                        break
                reply, replied_at = stream.done.result()
                return self._uplink.answer(walk, stream.parcel, reply, stream.left_at, replied_at)
            except VersionGone:
                raise
            except EdgeError as error:
                if can_finish and isinstance(error, EdgeUnavailable):
                    raise
            finally:
                stream.cancel()
        # Plain calls have retries, and pass through proxies that cannot stream.
        self.troubled = True
        return self._send(stream.parcel, can_finish)

    def _continues(self, rule: RacingRule, upload: Upload) -> bool:
        walk = self.walk
        return walk.cut < walk.placed and rule.should_continue(walk.cut, walk.readings, upload)

    def _stream(self, parcel: Parcel) -> Stream:
        return Stream(self._rig, self.walk, parcel, self._uplink.deadline_s(self.walk, parcel))

    def _step_before(self, stream: Stream) -> bool:
        """Run the next stage on another thread, so that a reply need not wait for it. False if the reply is first."""
        if stream.done.done():
            return False
        start, cancel = time.perf_counter(), threading.Event()
        step = self._background.submit(self.walk.step, cancel)
        try:
            wait([step, stream.done], return_when=FIRST_COMPLETED)  # type: ignore[arg-type]
            # A failed upload is no reason to drop the stage: the device may have to finish by itself.
            if step.done() or stream.done.exception() is not None:
                step.result()
                return not stream.done.done()
            self.abandoned_compute_s = time.perf_counter() - start
            return False
        finally:
            cancel.set()


def _unsent(parcel: Parcel) -> Upload:
    return Upload(parcel.cut, 0.0, parcel.charged_bytes, 0.0)
