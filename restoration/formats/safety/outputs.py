"""Checks on output paths, which are made before the work starts so that no work is wasted."""

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path

from restoration.errors import InputError
from restoration.formats.reading import files_of
from restoration.formats.safety.atomic import clear_leftovers, staging_folder
from restoration.formats.table import is_zarr

_FileId = tuple[int, int] | Path


def real_path(path: Path) -> Path:
    """Return the absolute path with every link followed. Unlike `Path.resolve`, it accepts a link that loops."""
    return Path(os.path.realpath(path))


def _file_id(path: Path) -> _FileId:
    """Return what is equal for all names of one file: hard links, and spellings that differ in letter case."""
    with contextlib.suppress(OSError):
        if (status := path.stat()).st_ino:  # Some network disks number no files.
            return status.st_dev, status.st_ino
    return path


class InputFiles:
    """Every file that a job's inputs are read from, links and OME-TIFF sets included. No output may replace one."""

    def __init__(self, inputs: Iterable[Path]) -> None:
        self._files: dict[_FileId, Path] = {}
        self._folders: dict[_FileId, Path] = {}  # The folders that hold those files, at any depth.
        for given in inputs:
            for file in (given, *files_of(given)[1:]):
                self._files.setdefault(_file_id(real_path(file)), file)
                self._folders |= dict.fromkeys(map(_file_id, real_path(file).parents), file)

    def check_spared_by(self, output: Path) -> None:
        """Raise `InputError` if the output is an input, holds one, or lies inside one that is a Zarr store."""
        real = real_path(output)
        clashes = self._folders.get(_file_id(real)), *(self._files.get(_file_id(one)) for one in (real, *real.parents))
        for file in filter(None, clashes):
            raise InputError(f"the output {output} would overwrite the input {file}; choose another name")


def check_output(path: Path, inputs: InputFiles | Iterable[Path], force: bool) -> None:
    """Raise `InputError` unless `path` can be written and spares every input. With `force` it may exist already."""
    (inputs if isinstance(inputs, InputFiles) else InputFiles(inputs)).check_spared_by(path)
    if os.path.isdir(path) and not is_zarr(path):
        raise InputError(f"the output {path} is a folder; give a file name")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists; pass --force to replace it")
    if not os.path.isdir(path.parent):
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    clear_leftovers(path.parent)
    try:
        with staging_folder(path.parent) as folder:
            (folder / path.name).touch()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def make_folder(path: Path) -> None:
    """Make a folder and its parents, unless they exist."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
