"""Output paths, checked before the work starts."""

import tempfile
from collections.abc import Iterable
from pathlib import Path

from restoration.errors import InputError
from restoration.formats.safety.atomic import clear_leftovers
from restoration.formats.table import is_zarr


def check_not_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        same = path.exists() and source.exists() and path.samefile(source)
        if same or path.resolve() in source.resolve().parents or source.resolve() in path.resolve().parents:
            raise InputError(f"the output {path} would overwrite the input {source}; choose another name")


def check_output(path: Path, inputs: Iterable[Path], force: bool) -> None:
    check_not_input(path, inputs)
    if path.is_dir() and not is_zarr(path):
        raise InputError(f"the output {path} is a folder; give a file name")
    if path.exists() and not force:
        raise InputError(f"{path} already exists; pass --force to replace it")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: the folder {path.parent} does not exist")
    clear_leftovers(path.parent)
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
