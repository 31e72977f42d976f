"""`merge_files`, the Python call that does all that `osga merge` does."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from restoration import progress
from restoration.arrays.layout import as_float
from restoration.errors import InputError, check_choice
from restoration.formats.picture import Picture
from restoration.formats.safety.atomic import Output, atomic
from restoration.formats.safety.outputs import InputFiles, check_output, real_path
from restoration.formats.video import is_clip
from restoration.formats.writing import check_format
from restoration.jobs.files import PathLike
from restoration.jobs.inputs.psf_argument import load_psf, psf_files
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.jobs.many.listing import is_plain_folder, list_images
from restoration.jobs.merged.listing import StoredFrame, frames_in
from restoration.jobs.one.memory import fits_in_memory
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.one.whole import on_host, solve_whole, write_whole
from restoration.jobs.outputs.names import merged_output, output_suffix
from restoration.jobs.outputs.summary import Summary, as_json, summarise
from restoration.jobs.workers.devices import worker_device
from restoration.merging.interface import merge_frames, merge_settings
from restoration.merging.records import Frames, Merged, Setting, as_merged, check_reference
from restoration.options import DTYPES, is_auto
from restoration.pipeline.batch import observations
from restoration.provenance.repeat import load_record
from restoration.request import Request


def merge_files(
    frames: PathLike | Sequence[PathLike],
    output: PathLike | None = None,
    psf: Any = "auto",
    *,
    reference: int | PathLike = "auto",
    like: Any = None,
    mask: PathLike | None = None,
    channel_axis: int | None = None,
    dtype: str | None = None,
    device: str = "auto",
    force: bool = False,
    **options: Any,
) -> Summary:
    """Merge the frames in files and save the result with the reference frame's metadata, as `osga merge` does.

    Args:
        frames: a list of image files, a folder of them, one file with many pages, or a video clip.
        output: its suffix picks the format. The default is NAME-merged, beside the first input.
        psf: as for `merge`, or a file.
        reference: the frame that the result lines up with, as an index from 0 or as one of the files. "auto" takes the
            sharpest.
        like: an earlier merge's output or `record`. Its options and its reference frame are taken.
        mask: an image file that is not black where pixels are missing in every frame.
        channel_axis: the colour axis of one frame, if the file does not say.
        dtype: the output's type: "uint8", "uint16", "float32" or "float64". The default is the input's.
        device: the torch device for the solves; "auto" is CUDA if there is one.
        force: replace an output that exists. An input is never replaced.
        **options: any option of `restore`.

    Returns:
        The object that `--json` prints. It is that of `restore_file`, with the names of all `frames`, and with
        `reference`, `used` and `dropped` as for `merge`.

    Examples:
        >>> merge_files("burst", "sharp.jpg")["message"]  # doctest: +SKIP
    """
    inputs = [Path(frames)] if isinstance(frames, str | os.PathLike) else [Path(one) for one in frames]
    if not inputs:
        raise InputError("there are no frames to merge")
    if dtype is not None:
        check_choice("dtype", dtype, DTYPES)
    shared = [*psf_files(psf), *(Path(one) for one in (mask, like) if isinstance(one, str | os.PathLike))]
    # An earlier merge may be replaced even inside the folder of frames. Any other image there is an input.
    replaced = [Path(output)] if output is not None and _is_earlier_merge(Path(output)) else []
    files = _files(inputs, [*shared, *replaced])
    psf, reference, options = merge_settings(like, psf, reference, options)
    job = Job(
        path=files[0],
        output=_default_output(inputs[0], files[0]) if output is None else Path(output),
        psf=load_psf(psf),
        options=options,
        mask=None if mask is None else Path(mask),
        channel_axis=channel_axis,
        dtype=dtype,
        device=device,
        force=force,
    )
    job.bare_request()  # This checks the options before any file is read.
    check_output(job.output, InputFiles([*files, *shared]), force)
    with progress.ending_on_ctrl_c():
        with stopwatch() as times:
            solved = solve_merge(job, files, reference)
        result = solved.result
        with atomic(Output(job.output, force, tuple(files))) as staged:
            write_whole(staged, solved.job, solved.source, solved.request, result)
    frames_used = {"frames": solved.names, "reference": result.reference, "used": result.used}
    dropped = {solved.names[index]: reason for index, reason in result.dropped.items()}
    summary: Summary = as_json(frames_used | {"dropped": dropped} | summarise(result, times, job.output))
    return summary


def _files(inputs: list[Path], left_out: list[Path]) -> list[Path]:
    """Return the inputs with each folder replaced by its images."""
    for path in inputs:
        if not os.path.exists(path):  # A mistyped name must not pass for a frame that does not fit.
            raise InputError(f"cannot read {path}: no such file")
    return list_images(inputs, left_out)


def _is_earlier_merge(path: Path) -> bool:
    try:
        return load_record(path).merging is not None
    except InputError:
        return False


def _default_output(first_input: Path, first_file: Path) -> Path:
    """Return NAME-merged with a suitable suffix, beside the folder or the file of that name."""
    if is_plain_folder(first_input):
        folder = first_input if first_input.name not in ("", "..") else first_input.resolve()
        return folder.with_name(f"{folder.name}-merged{output_suffix(first_file)}")
    if is_clip(first_file):
        return first_file.with_name(f"{first_file.stem}-merged.png")
    return merged_output(first_file)


class SolvedMerge(NamedTuple):
    """A merge that is ready for `write_whole`. The job, the source and the request are those of the reference frame."""

    result: Merged
    job: Job
    source: Source
    request: Request
    names: list[str]  # The name of each frame.


def solve_merge(job: Job, files: list[Path], reference: int | PathLike = "auto") -> SolvedMerge:
    """Merge the frames in these files with the job's settings, and return the result with NumPy arrays.

    The job's own `path` is not used. The format of its output is checked before the long work starts.
    """
    with frames_in(files) as stored:
        index = check_reference(_as_index(reference, files), len(stored))

        def opened(number: int, picture: Picture | None = None) -> tuple[Job, Source, Request]:
            # With a series, a result that is unchanged is not mistaken for a copy of the whole file.
            own = replace(job, path=stored[number].path, series=0 if len(files) < len(stored) else None)
            return own, *own.open(picture or stored[number].open())

        def load(number: int) -> Tensor:
            _, source, _ = opened(number)
            pixels, missing = source.read(source.whole), source.read_mask(source.whole)
            return observations(pixels, source.layout, missing, quiet=True).flatten(0, 1).float()

        def setting(number: int) -> Setting:
            _, source, request = opened(number)
            return Setting(source.layout, request, torch.empty(0, device=worker_device(job.device, request.backend)))

        own, source, request = opened(*_first_readable(stored))
        check_format(job.output, source.picture, job.dtype)
        if not fits_in_memory(source.layout, request, source.picture.dtype.itemsize, job.device):
            raise InputError(f"the frames of {own.path} are too large to merge in this machine's memory")
        names = [frame.name for frame in stored]
        if len(stored) == 1:
            result = as_merged(solve_whole(own, source, request, as_float(source.read(source.whole))))
        else:
            result = on_host(merge_frames(Frames(names, load, setting, source.picture.is_mosaic), index), job)
        return SolvedMerge(result, *opened(result.reference), names)


def _first_readable(stored: list[StoredFrame]) -> tuple[int, Picture]:
    """Return the index and the picture of the first frame that opens, or raise the error of the very first."""
    errors = []
    for number, frame in enumerate(stored):
        try:
            return number, frame.open()
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _as_index(reference: Any, files: list[Path]) -> Any:
    """Return the reference with a file's name replaced by its index. A bare name is enough for a file in a folder."""
    if is_auto(reference) or not isinstance(reference, str | os.PathLike):
        return reference
    by_path = [real_path(file) == real_path(Path(reference)) for file in files]
    matches = by_path if any(by_path) else [file.name == os.fspath(reference) for file in files]
    if sum(matches) != 1:
        raise InputError(f"the reference {reference} is not one of the frames; give one of their files, or an index")
    return matches.index(True)
