"""The one way in which an output gets its name.

An output is written in a private staging folder beside its destination, flushed to the disk, and given its permissions.
Only then does it get its name, in one step that fails if the name is taken. So whatever happens to the disk or to the
process, the name holds either the whole new file or what it held before.
"""

import contextlib
import errno
import io
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, cast

from filelock import FileLock, Timeout

from restoration.errors import InputError
from restoration.formats.safety.permissions import limit_access
from restoration.formats.table import is_zarr

STAGING_PREFIX = ".writing-"
_LOCK, _NEW, _OLD = "lock", "partial", "old"  # The only names in a staging folder.
_SECONDS_TO_LOCK = 60  # A staging folder that is younger than this may not have been locked yet.
_SECONDS_TO_WAIT = 0.5  # A running job locks its staging folder far sooner than this.


@dataclass(frozen=True)
class Output:
    """A file or Zarr store that is to be written, and the rules for giving it its name."""

    path: Path
    may_replace: bool = False
    sources: Sequence[Path] = ()  # The output is no more open to other users than any of these files.
    before_publishing: Callable[[Path], None] | None = None  # Called with the finished file, under its staging name.


class _FileWithoutDescriptor(io.BufferedIOBase):
    """A file that hides its descriptor. Given one, Pillow and NumPy write from C, and miss a last block that fails."""

    mode = "w+b"

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def write(self, data: Any) -> int:
        return self._file.write(data)

    def read(self, size: int | None = -1) -> bytes:
        return self._file.read(-1 if size is None else size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def writable(self) -> bool:
        return True

    readable = seekable = writable


@contextlib.contextmanager
def checked_file(path: Path) -> Iterator[BinaryIO]:
    """Open a new file on which every incomplete write raises an error. It can be read back too."""
    with path.open("w+b") as file:
        yield cast(BinaryIO, _FileWithoutDescriptor(file))


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Put the file's name into any error that the operating system raises in the block."""
    try:
        yield
    except OSError as error:
        if error.strerror is None:  # An inner block has named the file already.
            raise
        raise OSError(f"cannot write {path}: {error.strerror}") from error


@contextlib.contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Make a folder in `parent` that other users cannot enter, and delete it when the block ends.

    `tempfile` does not serve here. On Windows, a file keeps the private access list of such a folder after it has been
    moved out, and Python 3.11 and 3.12 retry almost for ever if `parent` is not writable.
    """
    folder = parent / f"{STAGING_PREFIX}{secrets.token_hex(6)}"
    try:
        folder.mkdir(0o700 if os.name == "posix" else 0o777)
        with FileLock(folder / _LOCK):
            (folder / _NEW).mkdir()
            yield folder / _NEW
    finally:
        try:
            shutil.rmtree(folder, ignore_errors=True)
        except KeyboardInterrupt:  # Among small files, Ctrl-C often lands here.
            shutil.rmtree(folder, ignore_errors=True)
            raise


@contextlib.contextmanager
def atomic(output: Output | Path) -> Iterator[Path]:
    """Yield a staging path with the output's own name, and publish what is written there if the block finishes.

    A bare path stands for an output that may replace nothing.
    """
    output = output if isinstance(output, Output) else Output(output)
    with writing(output.path), staging_folder(output.path.parent) as folder:
        yield folder / output.path.name
        publish(folder / output.path.name, output)


@contextlib.contextmanager
def atomic_file(output: Output | Path) -> Iterator[BinaryIO]:
    """Yield an open file that becomes the output if the block finishes."""
    with atomic(output) as staged, checked_file(staged) as file:
        yield file


def publish(finished: Path, output: Output) -> None:
    """Give a finished file or Zarr store, on the same disk, the output's name. If that fails, it stays where it is."""
    path = output.path
    _flush_to_disk(finished)
    limit_access(finished, output.sources, path if output.may_replace else None)
    if output.before_publishing is not None:
        output.before_publishing(finished)
    if output.may_replace and os.path.lexists(path):
        _replace(finished, path)
        return
    try:
        _rename_unless_taken(finished, path)
    except OSError:
        if not os.path.lexists(path):
            raise
        raise InputError(
            f"{path} appeared while this job was running, and was left as it is; "
            "choose another output, or pass --force to replace it"
        ) from None


def _flush_to_disk(path: Path) -> None:
    """Wait until the data is on the disk. A network disk, or one with a quota, may report only now that it is full."""
    for file in path.rglob("*") if path.is_dir() else [path]:
        if file.is_file():
            with file.open("r+b") as opened:
                os.fsync(opened.fileno())


def _rename_unless_taken(finished: Path, path: Path) -> None:
    """Rename, or raise `OSError` if the name is taken. The system makes the check and the change in one step."""
    if finished.is_dir() or os.name == "nt":
        os.rename(finished, path)  # A folder replaces only an empty folder, and on Windows nothing is replaced.
        return
    try:
        os.link(finished, path)
    except OSError as error:
        if error.errno == errno.EEXIST:
            raise
        # The disk has no hard links, as on a camera's card. Claim the name first, and then replace our own claim.
        path.touch(0o600, exist_ok=False)
        try:
            os.replace(finished, path)
        except OSError:
            path.unlink()
            raise


def _replace(finished: Path, path: Path) -> None:
    """Put `finished` in the place of a file or a Zarr store. Any other folder is refused."""
    if path.is_dir() and not is_zarr(path):
        raise InputError(f"the output {path} is a folder, and was left as it is; give a file name")
    if not (path.is_dir() or finished.is_dir()):
        os.replace(finished, path)
        return
    with staging_folder(path.parent) as folder:  # No system can swap folders in one step.
        os.replace(path, old := folder.with_name(_OLD))
        try:
            os.replace(finished, path)
        except BaseException:
            os.replace(old, path)
            raise


def clear_leftovers(parent: Path, waits: bool = False) -> None:
    """Delete the staging folders that killed jobs left in `parent`. A running job holds the lock of its own.

    A new, empty folder may belong to a job that is about to lock it, so it is spared. With `waits`, which is for a
    caller that has just killed its workers, such a job is given a moment to do so instead.
    """
    folders = list(parent.glob(f"{STAGING_PREFIX}*"))
    if waits and folders:
        time.sleep(_SECONDS_TO_WAIT)
    for folder in folders:
        with contextlib.suppress(OSError, Timeout):
            names = {entry.name for entry in folder.iterdir()}
            has_had_lock = waits or names - {_LOCK} or time.time() - folder.stat().st_mtime > _SECONDS_TO_LOCK
            if names <= {_LOCK, _NEW, _OLD} and has_had_lock and not folder.is_symlink():
                FileLock(folder / _LOCK).acquire(timeout=0).lock.release()
                shutil.rmtree(folder)
