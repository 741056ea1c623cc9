"""Gives devices a part of the test's own, through the seams that a `Rig` has for that."""

from splitwire.device.emulation.clock import Clock
from splitwire.device.emulation.rig import EmulatedRig
from splitwire.device.rig import Rig


def inject(patch, **parts):
    """Have every device that is made from now on take these attributes or methods of its rig, such as `clock`."""
    for name, part in parts.items():
        patch.setattr(Rig if hasattr(Rig, name) else EmulatedRig, name, part)


class WatchedClock(Clock):
    """Real time, which calls `before_wait` before each emulated wait."""

    def __init__(self, patch, before_wait=lambda: None):
        self.before_wait = before_wait
        inject(patch, clock=self)

    def sleep_until(self, deadline_s, cancel):
        self.before_wait()
        return super().sleep_until(deadline_s, cancel)
