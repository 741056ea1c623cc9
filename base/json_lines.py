"""A log of one JSON document per line, which a crash cuts short and never scrambles."""

import json
import math
import os
import threading
from pathlib import Path

from .errors import StorageError
from .stored import PathLike


class LineWriter:
    """Appends whole lines, each in one unbuffered write, so a killed process loses at most the last."""

    def __init__(self, path: PathLike) -> None:
        self._path = Path(path)
        self._lock = threading.Lock()
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+b", buffering=0)
            self._torn = self._ends_mid_line()
        except OSError as error:
            raise self._refusal(error) from None

    def write(self, line: bytes) -> None:
        """Append one line."""
        with self._lock:
            if self._file.closed:
                raise StorageError(f"Cannot write {self._path}: it was closed. Close it after the last line.")
            data = (b"\n" if self._torn else b"") + line + b"\n"
            try:
                while data:
                    count = self._file.write(data)
                    self._torn = data[count - 1 : count] != b"\n"
                    data = data[count:]
            except OSError as error:
                raise self._refusal(error) from None

    def close(self) -> None:
        """Close the file."""
        with self._lock:
            self._file.close()

    def _ends_mid_line(self) -> bool:
        if not self._file.seekable() or self._file.seek(0, os.SEEK_END) == 0:
            return False
        self._file.seek(-1, os.SEEK_END)
        return self._file.read(1) != b"\n"

    def _refusal(self, error: OSError) -> StorageError:
        return StorageError(f"Cannot write {self._path}: {error.strerror}. Choose another path, or make room.")


def strict_json(value: object) -> str:
    """One line that any language reads, in which infinity and NaN are null."""
    return json.dumps(_finite(value), allow_nan=False)


def _finite(value: object) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return value
