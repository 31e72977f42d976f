"""Writing that leaves the whole new file or the old one, whatever happens to the disk or to the process."""

import contextlib
import io
import os
import shutil
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, cast

from filelock import FileLock, Timeout

_PREFIX = ".writing-"
_LOCK, _NEW, _OLD = "lock", "partial", "old"  # All that such a folder holds.
_SECONDS_TO_LOCK = 60


class _Checked(io.BufferedIOBase):
    """A file with no descriptor. Given one, Pillow and NumPy write to it from C, and miss a last block that fails."""

    mode = "wb"

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def writable(self) -> bool:
        return True

    seekable = writable


@contextlib.contextmanager
def checked_file(path: Path) -> Iterator[BinaryIO]:
    """A new file on which every write that falls short raises."""
    with path.open("wb") as file:
        yield cast(BinaryIO, _Checked(file))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Names the file in whatever the system refuses."""
    try:
        yield
    except OSError as error:
        if error.strerror is None:  # It has been named already.
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error


def _flush_to_disk(path: Path) -> None:
    """A network's disk, or one with a quota, may say only now that it is full."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())


def publish(finished: Path, path: Path) -> None:
    """Rename a finished file or Zarr folder into place. What it replaces is left beside its old name, to be deleted."""
    _flush_to_disk(finished)
    if not (path.is_dir() or (finished.is_dir() and path.exists())):
        os.replace(finished, path)
        return
    shutil.rmtree(old := finished.with_name(_OLD), ignore_errors=True)
    os.replace(path, old)
    try:
        os.replace(finished, path)
    except BaseException:
        os.replace(old, path)
        raise


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """A temporary name to write to, which becomes `path` only if the block finishes."""
    with writing(path):
        folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=path.parent))
        try:
            with FileLock(folder / _LOCK):
                yield folder / _NEW
                publish(folder / _NEW, path)
        finally:
            shutil.rmtree(folder, ignore_errors=True)


@contextlib.contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    with atomic(path) as temporary, checked_file(temporary) as file:
        yield file


def copy_file(source: Path, path: Path) -> None:
    with source.open("rb") as old, atomic_file(path) as new:
        shutil.copyfileobj(old, new)


def clear_leftovers(parent: Path) -> None:
    """Remove what killed jobs were writing in this folder. A live one holds its lock."""
    for folder in parent.glob(f"{_PREFIX}*"):
        with contextlib.suppress(OSError, Timeout):
            names = {entry.name for entry in folder.iterdir()}
            has_had_lock = names - {_LOCK} or time.time() - folder.stat().st_mtime > _SECONDS_TO_LOCK
            if names <= {_LOCK, _NEW, _OLD} and has_had_lock and not folder.is_symlink():
                FileLock(folder / _LOCK).acquire(timeout=0).lock.release()
                shutil.rmtree(folder)
