"""Giving a new file or folder no more access than the files that it was made from.

Only POSIX permissions are handled. On Windows, a new file inherits the access list of its folder.
"""

import contextlib
import os
import stat
from collections.abc import Iterable
from pathlib import Path

_READ, _READ_WRITE = 0o044, 0o066  # For the group and for others. The owner's access is never narrowed.
_ZARR_HEADERS = ("zarr.json", ".zarray", ".zgroup")


def _access_list(path: Path) -> bytes | None:
    """Return the file's POSIX access control list, if it has one."""
    with contextlib.suppress(OSError, AttributeError):  # Only Linux has `getxattr`.
        return os.getxattr(path, "system.posix_acl_access")
    return None


def _allowed_bits(new: Path, source: Path) -> int:
    """Return the read and write bits, for group and others, that give `new` no wider audience than `source`."""
    status = source.stat()
    if status.st_gid == new.stat().st_gid and _access_list(source) == _access_list(new):
        return status.st_mode & _READ_WRITE
    # The two files' group bits stand for different people, so only what everybody may do carries over.
    everybody = (status.st_mode >> 3) & status.st_mode & 0o006
    return everybody << 3 | everybody


def limit_access(
    new: Path, sources: Iterable[Path], replaced: Path | None = None, readers_may_write: bool = False
) -> None:
    """Take from a new file, or a new folder and its content, all access that one of the sources denies.

    Args:
        new: what has just been written.
        sources: the files or Zarr stores that it was made from.
        replaced: the path that it is about to take. If a file is there, `new` starts from that file's mode.
        readers_may_write: leave write access, as the umask gives it, to those who may read the sources. A group's
            members can then go on with each other's jobs, even though their raw data is read-only.
    """
    if os.name != "posix":
        return
    old = [replaced] if replaced is not None and os.path.exists(replaced) else []
    parts = (part for source in (*old, *sources) for part in (source, *(source / name for name in _ZARR_HEADERS)))
    models = [part for part in parts if os.path.exists(part)]
    entries = [new, *new.rglob("*")] if new.is_dir() else [new]
    for_one_group = [model for model in models if model.stat().st_mode & _READ == stat.S_IRGRP]
    for model in (old + for_one_group)[:1]:
        with contextlib.suppress(OSError):  # We may not belong to that group, which then gets no access.
            for entry in entries:
                os.chown(entry, -1, model.stat().st_gid)
    allowed = _READ_WRITE
    for model in models:
        allowed &= _allowed_bits(new, model)
    if readers_may_write:
        allowed |= (allowed & _READ) >> 1
    denied = 0o077 & ~(allowed | (allowed & _READ) >> 2)  # Whoever may read a folder may also enter it.
    for entry in entries:
        takes_old_mode = old and entry is new and new.is_file() and old[0].is_file()
        mode = old[0].stat().st_mode & 0o777 if takes_old_mode else stat.S_IMODE(entry.stat().st_mode)
        with contextlib.suppress(OSError):  # FAT and many network shares have no permissions for single files.
            entry.chmod(mode & ~denied)
