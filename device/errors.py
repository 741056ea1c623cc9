"""What can go wrong between a device and its edge."""

from ..base.errors import BadInput, InputError, SplitwireError

CLOSED = "The device is closed. Make a new one, and collect a device's results before closing it."


class EdgeError(SplitwireError):
    """The edge refused a call, could not be reached, or gave an answer that cannot be trusted."""


class EdgeUnavailable(EdgeError):
    """The edge could not be reached, or was too busy. A later call may succeed."""


class EdgeRefused(EdgeError):
    """The edge will not serve this call, and would refuse it again."""


class DeadlineExceeded(SplitwireError, TimeoutError):
    """The deadline came before any rung had given an answer. A later call may succeed."""


class DeviceClosed(InputError):
    """The device was closed before it could answer."""


class VersionGone(EdgeRefused):
    """The edge no longer serves the version that the device holds."""


class ModelFailed(BadInput, EdgeError):
    """A stage failed on the input's values. It is one type at every cut, so handlers for either end catch it."""


class ClosedMidway(DeviceClosed, EdgeUnavailable):
    """Closing cut an inference off from its edge."""


class Cancelled(Exception):
    """Work was stopped on purpose. Whoever stopped it catches this."""


class TooSlow(Exception):
    """A step was not begun, since its stages would end after the deadline."""


class Overdue(Exception):
    """A call took longer than its request's patience, and was given up. The inference then finishes alone."""
