"""Finds the inputs in a folder."""

import logging
import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from ...base.errors import InputError
from ...base.stored import PathLike
from .signatures import is_video_file

_log = logging.getLogger(__name__)

_PICTURES = ".jpg .jpeg .jpe .jfif .mpo .png .webp .bmp .gif .tif .tiff .ppm .pgm .pbm .avif .heic .heif .hif .jp2"
_PICTURE_SUFFIXES = frozenset(_PICTURES.split())
_SUFFIXES = _PICTURE_SUFFIXES | {".npy", ".npz"}


def find_inputs(paths: Iterable[PathLike]) -> list[Path]:
    """Each path, with a folder replaced by the pictures and NumPy files under it, in order of name and number.

    A path that does not exist is kept, so that reading it is reported while the others still run.
    """
    found = []
    for path in map(Path, paths):
        if not path.is_dir():
            found.append(path)
            continue
        visible = (file for file in path.rglob("*") if not (_is_hidden(file.relative_to(path)) or file.is_dir()))
        every = sorted(visible, key=_as_people_sort)
        # A stray video among photographs would add thousands of frames.
        files = [one for one in every if one.suffix.lower() in _SUFFIXES] or list(filter(is_video_file, every))
        if not files:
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


def frames_in(folder: PathLike) -> list[Path]:
    """The pictures directly in a folder, in order."""
    files = (file for file in Path(folder).iterdir() if has_picture_suffix(file) and not file.name.startswith("."))
    return sorted(files, key=_as_people_sort)


def has_picture_suffix(path: PathLike) -> bool:
    """Whether a folder's file counts as a picture."""
    return Path(path).suffix.lower() in _PICTURE_SUFFIXES


def _as_people_sort(path: Path) -> tuple[list[list[int | str]], Path]:
    """So that frame2 comes before frame10."""
    runs = [re.split("([0-9]+)", part) for part in path.parts]
    return [[int(run) if place % 2 else run for place, run in enumerate(own)] for own in runs], path


def _is_hidden(relative: Path) -> bool:
    return any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)
