"""What can go wrong between a device and its edge."""

from ..base.errors import SplitwireError


class EdgeError(SplitwireError):
    """The edge refused a call, or gave an answer that cannot be trusted."""


class EdgeUnavailable(EdgeError):
    """The edge could not be reached, or was too busy. A later call may succeed."""


class VersionGone(EdgeError):
    """The edge no longer serves the version that the device holds."""


class Interrupted(Exception):
    """Background work gave way to something more urgent."""
