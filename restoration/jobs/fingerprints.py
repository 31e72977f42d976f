"""Short digests by which a rerun tells whether an input or an output is still the same."""

import contextlib
import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from restoration.formats.reading import files_of

_MOST_BYTES_READ = 2**28  # Data up to this size is read whole, which takes a fraction of a second.
_SAMPLED_FILES, _SAMPLES, _SAMPLE_BYTES = 256, 1024, 2**14  # Of larger data, 16 MiB are read.


def _files_in(path: Path) -> list[Path]:
    """Return the path itself, or for a Zarr store every file in it. Only regular files count."""
    return [file for file in (sorted(path.rglob("*")) if os.path.isdir(path) else [path]) if os.path.isfile(file)]


def fingerprint(paths: Iterable[Path]) -> str:
    """Return a digest of the content of these files or Zarr stores. It does not depend on where they are.

    Reading a terabyte would take too long, so large data is known by its files' sizes and modification times, and by
    evenly spaced samples of its content. A file that cannot be read adds only its size; opening it will say why.
    """
    files = [(file, file.relative_to(path).as_posix(), file.stat()) for path in paths for file in _files_in(path)]
    is_large = sum(status.st_size for *_, status in files) > _MOST_BYTES_READ
    digest = hashlib.sha256()
    for _, name, status in files:
        digest.update(repr((name, status.st_size, is_large and status.st_mtime_ns)).encode())
    read = files[:: len(files) // _SAMPLED_FILES + 1] if is_large else files
    for file, _, status in read:
        with contextlib.suppress(OSError), file.open("rb") as opened:
            if not is_large:
                digest.update(hashlib.file_digest(opened, "sha256").digest())
                continue
            for start in range(0, status.st_size, max(status.st_size * len(read) // _SAMPLES, _SAMPLE_BYTES)):
                opened.seek(start)
                digest.update(opened.read(_SAMPLE_BYTES))
    return digest.hexdigest()[:32]


def input_fingerprint(path: Path) -> str:
    """Return the fingerprint of an input together with its companion files."""
    return fingerprint(files_of(path))


def stamp(path: Path) -> str:
    """Return the digest of sizes and times by which ledgers of version 1 and jobs up to version 3 knew a file."""
    digest = hashlib.sha256()
    for file in _files_in(path):
        status = file.stat()
        digest.update(repr((str(file.relative_to(path)), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()[:32]
