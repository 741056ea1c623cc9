"""The stage cache: files named by their content, and the small records that go with them."""

import hashlib
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

import platformdirs

from ...base.errors import InputError, StorageError
from ...base.stored import Format, PathLike, write_atomic
from ...stages.manifest import Blob

_log = logging.getLogger(__name__)

T = TypeVar("T")

DEFAULT_LIMIT_BYTES = 4 << 30
_LAYOUT = "v1"


class Download:
    """A file on its way in. What has arrived is also kept on disk while that works, for a later run to resume."""

    def __init__(self, file: BinaryIO | None, size_bytes: int, on_full: Callable[[], None]) -> None:
        self.file = file
        self._on_full = on_full
        self.data = bytearray(file.read(size_bytes) if file else b"")

    def add(self, chunk: bytes) -> None:
        """Append a chunk."""
        self.data += chunk
        if self.file is not None:
            try:
                stored = self.file.write(chunk) == len(chunk)
            except OSError:
                stored = False
            if not stored:
                self._on_full()
                self.file = None

    def restart(self) -> None:
        """Throw away what has arrived."""
        self.data.clear()
        if self.file is not None:
            self.file.truncate(0)


class StageCache:
    """Safe to share between processes, and to kill at any moment.

    Everything is checked as it is read, so damage costs a download and never an answer. When the disk fails the
    device goes on from memory.
    """

    def __init__(self, folder: PathLike | None, limit_bytes: int = DEFAULT_LIMIT_BYTES) -> None:
        base = folder or os.environ.get("SPLITWIRE_CACHE") or platformdirs.user_cache_dir("splitwire")
        self._files, self._records, self._locks = (Path(base, _LAYOUT, name) for name in ("files", "records", "locks"))
        self._limit_bytes = limit_bytes
        self._has_warned = False
        try:
            for part in (self._files, self._records, self._locks):
                part.mkdir(parents=True, exist_ok=True)
        except (NotADirectoryError, FileExistsError, PermissionError) as error:
            raise StorageError(f"Cannot keep a cache in {base}: {error.strerror}. Choose another --cache.") from None
        except OSError as error:
            _log.warning("Cannot keep a cache in %s: %s. Stages are held in memory only.", base, error.strerror)

    def has(self, blob: Blob) -> bool:
        """Whether the file seems to be here. Only `read` checks its content."""
        return self._path(blob).is_file()

    def read(self, blob: Blob) -> bytes | None:
        """A file's content, or None if it is absent or damaged."""
        path = self._path(blob)
        try:
            with path.open("rb") as file:
                data = file.read(min(blob.size_bytes, os.fstat(file.fileno()).st_size) + 1)
        except OSError:
            return None
        intact = Blob.of(data) == blob
        with suppress(OSError):
            if intact:
                os.utime(path)  # eviction goes by last use
            else:
                _log.warning("A cached file is damaged, and will be downloaded again: %s", path)
                path.unlink()
        return data if intact else None

    @contextmanager
    def download(self, blob: Blob) -> Iterator[Download]:
        """Start or resume a file. It enters the cache if the block ends normally, having checked the content."""
        from filelock import FileLock

        final = self._path(blob)
        partial = final.with_suffix(".part")
        with ExitStack() as held:
            file: BinaryIO | None = None
            # If another device is writing this file, or it cannot be stored, download it to memory alone.
            with suppress(OSError):
                if blob.size_bytes <= self._limit_bytes:
                    held.enter_context(FileLock(self._locks / blob.digest[:2], timeout=0))
                    self._make_room(blob.size_bytes, keep=partial)
                    file = held.enter_context(partial.open("a+b", buffering=0))
                    file.seek(0)
            download = Download(file, blob.size_bytes, self._warn_of_full_disk)
            yield download
            with suppress(OSError):
                if download.file is not None:
                    download.file.truncate(blob.size_bytes)
                    download.file.close()
                    partial.replace(final)
                elif file is not None:
                    partial.unlink()  # the disk is full, and this part is of no use

    def load(self, form: Format[T], key: str) -> T | None:
        """A stored record, or None if it is absent or damaged."""
        try:
            digest, _, document = self._record_path(form, key).read_bytes().partition(b"\n")
            return form.loads(document) if digest.decode() == Blob.of(document).digest else None
        except (OSError, ValueError):
            return None

    def store(self, form: Format[T], key: str, value: T) -> None:
        """Keep a record if the disk allows: it only saves time at the next start."""
        document = form.dumps(value)
        with suppress(InputError, OSError):
            if len(document) < self._limit_bytes:
                self._make_room(len(document))
                write_atomic(self._record_path(form, key), Blob.of(document).digest.encode() + b"\n" + document)

    def _warn_of_full_disk(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            _log.warning("The stage cache's disk is full. Stages are held in memory only; make room to keep them.")

    def _path(self, blob: Blob) -> Path:
        return self._files / blob.digest  # the edge chose it, but a Blob admits only hex digits

    def _record_path(self, form: Format[T], key: str) -> Path:
        return self._records / f"{form.name}-{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:32]}"

    def _make_room(self, size_bytes: int, keep: Path | None = None) -> None:
        entries = []
        for path in (*self._files.iterdir(), *self._records.iterdir()):
            with suppress(FileNotFoundError):  # another device may be evicting too
                status = path.stat()
                if path != keep:
                    entries.append((status.st_mtime, status.st_size, path))
        excess = sum(size for _, size, _ in entries) + size_bytes - self._limit_bytes
        for _, size, path in sorted(entries):
            if excess <= 0:
                break
            path.unlink(missing_ok=True)
            excess -= size
