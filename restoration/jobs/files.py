"""`restore_file`: all that the command does, for Python."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from restoration.errors import InputError
from restoration.formats.zarr_store import is_zarr
from restoration.jobs.cluster import Workers, worker_device
from restoration.jobs.folder import restore_many
from restoration.jobs.job import Job
from restoration.jobs.psf_argument import load_psf, psf_file
from restoration.jobs.single import default_output, restore_one
from restoration.jobs.summary import as_json
from restoration.request import Request

PathLike = str | os.PathLike[str]


def restore_file(
    path: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    psf: Any = "auto",
    *,
    mask: PathLike | None = None,
    channel_axis: int | None = None,
    reference: PathLike | None = None,
    figure: PathLike | None = None,
    device: str = "auto",
    tile: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    **options: Any,
) -> Any:
    """Restore a file and save the result, as `osga restore` does.

    Args:
        path: an image file; or a folder or a list of files, and then `output` is a folder.
        output: its suffix picks the format. The default is NAME-restored, beside the input.
        psf: as for `deblur`, or a file.
        mask: an image file that is not black where pixels are missing.
        channel_axis: the colour axis, if the file does not say.
        reference: a clean image file to score the result against.
        figure: where to save a figure of before and after.
        device: a torch device; "auto" is CUDA if there is one.
        tile: the side of the tiles. Without it, only an image that does not fit in memory goes in tiles.
        workers, scheduler: how many local Dask workers to start, or the address of a cluster to join.
        force: replace outputs that exist.
        options: those of `restore`.

    Returns:
        The object that `--json` prints. For several files, a list of them; one that failed has an `error`.

    Example:
        >>> restore_file("photo.jpg", "sharp.png")["message"]  # doctest: +SKIP
    """
    inputs = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(one) for one in path]
    target, mask_path, clean, sheet = (
        None if name is None else Path(name) for name in (output, mask, reference, figure)
    )
    _check_work(inputs, tile, workers, scheduler)
    if scheduler is None:
        worker_device(device)
    job = Job(
        path=inputs[0],
        output=target or default_output(inputs[0]),
        request=Request(psf=load_psf(psf), **options),
        mask=mask_path,
        channel_axis=channel_axis,
        device=device,
        tile=tile,
        force=force,
    )
    protected = [other for other in (psf_file(psf), mask_path, clean) if other is not None]
    if len(inputs) == 1 and not _is_folder(inputs[0]) and not _is_folder(job.output):
        summary = restore_one(job, [*inputs, *protected], Workers(workers, scheduler), clean, sheet)
        return as_json({"input": str(job.path), **summary})
    if target is None:
        raise InputError("several images need an output folder: pass -o DIR")
    if clean or sheet:
        raise InputError("--reference and --figure apply to a single image")
    return as_json(restore_many(inputs, job, protected, Workers(workers, scheduler)))


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not is_zarr(path)


def _check_work(inputs: list[Path], tile: int | None, workers: int | None, scheduler: str | None) -> None:
    if not inputs:
        raise InputError("there is no file to restore")
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    for name, count in (("tile", tile), ("workers", workers)):
        if count is not None and not (isinstance(count, int) and count > 0):
            raise InputError(f"{name} must be a positive whole number, not {count!r}")
