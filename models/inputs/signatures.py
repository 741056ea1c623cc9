"""Tells a video file by its suffix or its first bytes, without PyAV."""

import re
from contextlib import suppress
from pathlib import Path

from ...base.stored import PathLike

_SUFFIXES = ".mp4 .m4v .mov .mkv .webm .avi .mpg .mpeg .ts .mts .m2ts .flv .wmv .3gp .ogv .y4m .h264 .h265 .hevc .mjpeg"
_VIDEO_SUFFIXES = frozenset([*_SUFFIXES.split(), ".mjpg", ".264"])
_HEAD_BYTES = 1024
_SIGNATURES = (
    rb"....ftyp(?!hei|hev|mif1|msf1|avi[fs]|jp2|crx|M4[AB])",  # MP4, but not its kin for pictures and sound
    rb"\0...(moov|mdat|moof|styp|wide|free)",
    rb"\x1a\x45\xdf\xa3",  # Matroska and WebM
    rb"RIFF....AVI ",
    rb"\0\0\0?\x01[^\0]",  # raw H.264, H.265 and MPEG, and MPEG's program streams
    rb"(G.{187}){3}|(....G.{187}){3}",  # transport streams
    rb"\x30\x26\xb2\x75",  # ASF
    rb"\x06\x0e\x2b\x34",  # MXF
    rb"\x1f\x07\0[\x3f\xbf]",  # DV
    rb"\x12\0\x0a",  # raw AV1
    rb"DHAV|DAHUA|IMKH",  # recorders for CCTV
    rb"FLV\x01|OggS|DKIF|YUV4MPEG2|\.RMF|nut/multimedia",
    rb"(\xef\xbb\xbf)?#EXTM3U",
    rb"\s*--[^\n]*\n(?i:[^\xff]*content-type: *image/jpeg)",  # an MJPEG camera's reply
)
_VIDEO = re.compile(b"|".join(_SIGNATURES), re.DOTALL)


def begins_as_video(data: bytes) -> bool:
    """Whether these are the first bytes of a video, as opposed to a picture."""
    return _VIDEO.match(data[:_HEAD_BYTES]) is not None


def is_video_file(path: PathLike) -> bool:
    """Whether a file is one for FFmpeg."""
    return Path(path).suffix.lower() in _VIDEO_SUFFIXES or begins_as_video(head_of(path))


def head_of(path: PathLike, size_bytes: int = _HEAD_BYTES) -> bytes:
    """A file's first bytes, or none if it cannot be read. A pipe is left alone, since reading would take them away."""
    with suppress(OSError, ValueError):
        if Path(path).is_file():
            with open(path, "rb") as file:
                return file.read(size_bytes)
    return b""
