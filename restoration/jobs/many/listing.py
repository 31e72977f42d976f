"""Which files a folder job takes, and the job that each of them gets."""

import contextlib
import os
from dataclasses import replace
from pathlib import Path

from restoration.errors import InputError, warn
from restoration.formats.reading import format_of, reading
from restoration.formats.safety.outputs import real_path
from restoration.formats.table import READ_SUFFIXES, is_zarr
from restoration.jobs.job import Job
from restoration.jobs.many.ledger import FOLDER_LEDGER
from restoration.jobs.outputs.names import each_series, output_stem, output_suffix


def is_plain_folder(path: Path) -> bool:
    """Return whether the path is a folder other than a Zarr store, which counts as one image."""
    with contextlib.suppress(OSError):
        return path.is_dir() and not is_zarr(path)
    return os.path.isdir(path) and path.suffix.lower() != ".zarr"  # It cannot be entered, so only its name tells.


def _is_image(file: Path) -> bool:
    """Return whether the file is an image, by its name or by its content: instruments often use no known suffix."""
    if file.name.startswith(".") or is_plain_folder(file):
        return False
    if file.suffix.lower() in READ_SUFFIXES or os.path.isdir(file):
        return True
    with contextlib.suppress(InputError), reading(file):
        kind = format_of(file) if file.is_file() else None
        return kind is not None and kind.name != "PPM"  # Many text files begin with the same two letters.
    return False


def list_images(inputs: list[Path], left_out: list[Path]) -> list[Path]:
    """Return the inputs with each folder replaced by its images. `left_out` holds the PSF, the mask and the output."""
    own, files = set(map(real_path, left_out)), []
    for path in inputs:
        if not is_plain_folder(path):
            files.append(path)
            continue
        listed = (file for file in sorted(path.iterdir()) if not file.name.startswith(FOLDER_LEDGER))
        is_image = {file: _is_image(file) for file in listed if real_path(file) not in own}
        files += filter(is_image.get, is_image)
        if others := [file.name for file in is_image if not is_image[file]]:
            warn(f"passed over in {path}, as hidden, a folder, or no image that is read here: {', '.join(others)}")
    if not files:
        raise InputError(f"there are no images in {', '.join(map(str, inputs))}")
    return list({file.absolute(): file for file in files}.values())


def plan_jobs(template: Job, files: list[Path]) -> list[Job]:
    """Return one job for each image or series. The template's output is the folder that all outputs go in."""
    jobs: dict[str, Job] = {}
    for file in files:
        output = template.output / (output_stem(file) + output_suffix(file))
        for job in each_series(replace(template, path=file, output=output)):
            if (other := jobs.setdefault(job.output.name.casefold(), job)) is not job:
                raise InputError(f"{other.path} and {file} would both be saved as {job.output}")
    return list(jobs.values())
