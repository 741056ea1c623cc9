"""The bounds on what devices may ask of an edge, and the refusal that follows past one."""

from dataclasses import dataclass, fields

import grpc

from ..base.errors import InputError, SplitwireError


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Bounds on an edge's memory and time. The defaults lie above real use.

    Attributes:
        message_bytes: The largest request. None means twice the model's largest cut, and at least 16 MiB.
        queue_length: Inferences waiting for compute.
        calls: Calls in progress, slow uploads and downloads included.
        devices: Devices known at once.
        device_idle_s: Silence after which a device is forgotten.
        old_versions: Replaced versions that are kept for devices that have not switched yet.
        old_version_s: How long each of those is kept.
        file_pixels: The largest picture that the edge decodes for a device, which otherwise does that itself. A picture
            of up to 16 times the model's input is always taken.
        streams: Cameras whose video the edge decodes at once. With 0 it decodes none, and devices send pictures.
        stream_pixels: The largest frame of such a video.
        stream_idle_s: Silence after which a camera's decoder is freed.
    """

    message_bytes: int | None = None
    queue_length: int = 256
    calls: int = 512
    devices: int = 20_000
    device_idle_s: float = 60.0
    old_versions: int = 2
    old_version_s: float = 60.0
    file_pixels: int = 32_000_000
    streams: int = 32
    stream_pixels: int = 4096 * 2304
    stream_idle_s: float = 30.0

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            may_be_zero = field.name.startswith("old_") or field.name == "streams"
            if value is not None and not (value >= 0 if may_be_zero else value > 0):
                raise InputError(f"The limit {field.name} must be positive, not {value}.")


class Refusal(SplitwireError):
    """A call that the edge will not serve, with the gRPC status that says why."""

    def __init__(self, code: grpc.StatusCode, message: str) -> None:
        super().__init__(message)
        self.code = code

    def __reduce__(self) -> tuple[object, ...]:
        return Refusal, (self.code, str(self))  # for the way back from one of Ray's replicas
