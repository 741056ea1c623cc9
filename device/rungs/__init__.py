"""How the device tries each kind of rung. Nothing here knows of costs, the planner or the auditor."""

from . import camera, local, upload  # noqa: F401 (each registers its rungs with `start`)
