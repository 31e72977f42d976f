"""`restore_file`, the Python call that does all that the command does."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from restoration import progress
from restoration.errors import InputError, check_choice
from restoration.formats.safety.outputs import InputFiles
from restoration.jobs.inputs.psf_argument import load_psf, psf_files
from restoration.jobs.job import Job
from restoration.jobs.many.folder import restore_many
from restoration.jobs.many.listing import is_plain_folder
from restoration.jobs.many.series import restore_series
from restoration.jobs.one.file import restore_one
from restoration.jobs.outputs.names import default_output, each_series
from restoration.jobs.outputs.saving import Extras
from restoration.jobs.outputs.summary import as_json
from restoration.jobs.workers.cluster import Workers
from restoration.jobs.workers.devices import worker_device
from restoration.options import AUTOMATIC, DTYPES, is_auto
from restoration.provenance.repeat import load_record, recorded_options

PathLike = str | os.PathLike[str]


def restore_file(
    path: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    psf: Any = "auto",
    *,
    like: Any = None,
    mask: PathLike | None = None,
    channel_axis: int | None = None,
    reference: PathLike | None = None,
    figure: PathLike | None = None,
    save_psf: PathLike | None = None,
    dtype: str | None = None,
    series: int | None = None,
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
        psf: as for `deblur`, or a file; or a list with one for each channel. For a measurement, "auto" takes the
            file's optics, or else the image's stars, or else fits a symmetric PSF.
        like: an earlier output, a JSON file or a `record`. The run that it records is repeated.
        mask: an image file that is not black where pixels are missing.
        channel_axis: the colour axis, if the file does not say.
        reference: a clean image file to score the result against.
        figure: where to save a figure of before and after.
        save_psf: where to save the PSF that was used.
        dtype: the output's type: "uint8", "uint16", "float32" or "float64". The default is the input's.
        series: which image of a file that holds several, from 0. The default is all, as NAME-series0 and so on.
        device: a torch device; "auto" is CUDA if there is one.
        tile: the side of the tiles. Without it, only an image that does not fit in memory goes in tiles.
        workers: how many local worker processes to start.
        scheduler: the address of a Dask cluster to join instead.
        force: replace outputs that exist. An input is never replaced.
        **options: any option of `restore`.

    Returns:
        The object that `--json` prints. For several files or series, a list of them; one that failed has an `error`.

    Examples:
        >>> restore_file("photo.jpg", "sharp.png")["message"]  # doctest: +SKIP
    """
    inputs = [Path(path)] if isinstance(path, str | os.PathLike) else [Path(one) for one in path]
    extras = Extras(reference=_path(reference), figure=_path(figure), save_psf=_path(save_psf))
    _check_work(inputs, tile, workers, scheduler)
    if dtype is not None:
        check_choice("dtype", dtype, DTYPES)
    if series is not None and not isinstance(series, int):
        raise InputError(f"series must be a whole number, not {series!r}")
    if scheduler is None and device != "auto":
        worker_device(device)
    record, defaults = None if like is None else load_record(like), AUTOMATIC
    if record is not None:
        defaults, dtype, tile = recorded_options(record), dtype or record.saving.dtype, tile or record.saving.tile
    job = Job(
        path=inputs[0],
        output=_path(output) or default_output(inputs[0]),
        psf=load_psf(psf),
        psf_files=tuple(psf_files(psf)),
        options=defaults | options,
        like=record if is_auto(psf) else None,
        mask=_path(mask),
        channel_axis=channel_axis,
        series=series,
        dtype=dtype,
        device=device,
        tile=tile,
        force=force,
    )
    job.bare_request()  # This checks the options before any file is touched.
    like_file = Path(like) if isinstance(like, str | os.PathLike) else None
    shared_inputs = [*job.psf_files, *filter(None, (job.mask, extras.reference, like_file))]
    with progress.ending_on_ctrl_c():
        return as_json(_run(inputs, shared_inputs, job, output is not None, Workers(workers, scheduler), extras))


def _run(
    inputs: list[Path], shared_inputs: list[Path], job: Job, has_output: bool, workers: Workers, extras: Extras
) -> Any:
    """Run the job as one image, as a file of several series, or as many files, whichever the inputs call for."""
    is_one_file = len(inputs) == 1 and not is_plain_folder(inputs[0]) and not is_plain_folder(job.output)
    jobs = each_series(job) if is_one_file else []
    if len(jobs) == 1:
        return {"input": str(job.path), **restore_one(job, InputFiles([*inputs, *shared_inputs]), workers, extras)}
    if extras != Extras():
        advice = "; pass --series" if is_one_file else ""
        raise InputError(f"--reference, --figure and --save-psf apply to a single image{advice}")
    if is_one_file:
        return restore_series(jobs, job.output, InputFiles([*inputs, *shared_inputs]), workers)
    if not has_output:
        raise InputError("several images need an output folder: pass -o DIR")
    return restore_many(inputs, job, shared_inputs, workers)


def _path(name: PathLike | None) -> Path | None:
    return None if name is None else Path(name)


def _check_work(inputs: list[Path], tile: int | None, workers: int | None, scheduler: str | None) -> None:
    if not inputs:
        raise InputError("there is no file to restore")
    if workers is not None and scheduler is not None:
        raise InputError("give --workers or --scheduler, not both")
    for name, count in (("tile", tile), ("workers", workers)):
        if count is not None and not (isinstance(count, int) and count > 0):
            raise InputError(f"{name} must be a positive whole number, not {count!r}")
