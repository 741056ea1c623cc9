"""Finds the inputs in a folder."""

import logging
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from ...base.errors import InputError
from ...base.stored import PathLike

_log = logging.getLogger(__name__)

_PICTURES = ".jpg .jpeg .jpe .jfif .mpo .png .webp .bmp .gif .tif .tiff .ppm .pgm .pbm .avif .heic .heif .hif .jp2"
_SUFFIXES = frozenset([*_PICTURES.split(), ".npy", ".npz"])
_VIDEOS = ".mp4 .m4v .mov .mkv .webm .avi .mpg .mpeg .ts .mts .m2ts .flv .wmv .3gp .ogv .y4m .h264 .h265 .hevc .mjpeg"
VIDEO_SUFFIXES = frozenset([*_VIDEOS.split(), ".mjpg", ".264"])


def find_inputs(paths: Iterable[PathLike]) -> list[Path]:
    """Each path, with a folder replaced by the pictures and NumPy files under it, in order of name.

    A path that does not exist is kept, so that reading it is reported while the others still run.
    """
    found = []
    for path in map(Path, paths):
        if not path.is_dir():
            found.append(path)
            continue
        every = sorted(file for file in path.rglob("*") if not (_is_hidden(file.relative_to(path)) or file.is_dir()))
        # A stray video among photographs would add thousands of frames.
        files, videos = ([one for one in every if one.suffix.lower() in kind] for kind in (_SUFFIXES, VIDEO_SUFFIXES))
        if not (files := files or videos):
            raise InputError(f"{path} holds no pictures, videos or .npy files. Give a folder that does.")
        if others := Counter(file.suffix.lower() or "no suffix" for file in set(every) - set(files)):
            kinds = ", ".join(f"{count} {suffix}" for suffix, count in others.most_common(5))
            _log.warning(
                "Skipped %s of the %s files in %s (%s). Name one to try it.", others.total(), len(every), path, kinds
            )
        found += files
    return found


def existing_inputs(paths: Iterable[PathLike]) -> list[Path]:
    """The same, for a command that should refuse a missing input before it starts any work."""
    found = find_inputs(paths)
    for path in found:
        if not path.exists():
            raise InputError(f"There is no input {path}. Check the path.")
    return found


def _is_hidden(relative: Path) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)
