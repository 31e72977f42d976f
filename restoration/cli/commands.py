"""From parsed arguments to the work that they ask for."""

from argparse import Namespace
from pathlib import Path

from restoration.cli.experiment import run_experiment
from restoration.cli.folder import restore_many
from restoration.cli.single import restore_one
from restoration.cli.terminal import Terminal
from restoration.errors import InputError
from restoration.evaluate.drawing import Drawer
from restoration.formats.psfs import read_psf
from restoration.formats.reading import open_picture
from restoration.formats.zarr_store import is_zarr
from restoration.jobs.cluster import task_runner, worker_device
from restoration.jobs.job import Job
from restoration.options import solver_without_blur
from restoration.psf.kernel import Psf, is_spec, make_psf, no_blur, parse_psf
from restoration.request import Request

_PAPER_PSF, _PAPER_BOUNDARY, _PAPER_ITERATIONS = "uniform:9", "periodic", 50


def dispatch(arguments: Namespace, drawer: Drawer) -> int:
    terminal = Terminal(arguments.quiet, getattr(arguments, "json", False))
    if arguments.command == "reproduce":
        from restoration.paper.reproduce import reproduce

        reproduce(arguments.output, arguments.quick, arguments.fingerprint, arguments.force, terminal.table)
        terminal.say(f"Saved Tables 1–4 and Figures 1–6 in {arguments.output}")
        return 0
    if not arguments.scheduler:
        worker_device(arguments.device)
    request = _request(arguments)
    protected = [*arguments.inputs, *filter(None, (_psf_file(arguments), arguments.mask, arguments.reference))]
    if arguments.image:
        run_experiment(arguments, request, protected, terminal, drawer)
        return 0
    first, output = arguments.inputs[0], arguments.output
    job = Job(
        first,
        output,
        request,
        arguments.mask,
        arguments.channel_axis,
        arguments.device,
        arguments.tile,
        arguments.force,
    )
    runner = task_runner(arguments.workers, arguments.scheduler)
    if len(arguments.inputs) > 1 or any(path and path.is_dir() and not is_zarr(path) for path in (first, output)):
        return restore_many(arguments, job, protected, runner, terminal)
    restore_one(arguments, job, protected, runner, terminal, drawer)
    return 0


def _psf_file(arguments: Namespace) -> Path | None:
    text = getattr(arguments, "psf", None)
    if text is None or not (Path(text).exists() or (":" not in text and not is_spec(text))):
        return None
    return Path(text)


def _psf(arguments: Namespace) -> Psf | None:
    if arguments.command != "deblur":
        alone = len(arguments.inputs) == 1 and (arguments.inputs[0].is_file() or is_zarr(arguments.inputs[0]))
        return no_blur(arguments.spatial_dims or (3 if alone and "Z" in open_picture(arguments.inputs[0]).axes else 2))
    if (path := _psf_file(arguments)) is None:
        return parse_psf(arguments.psf or _PAPER_PSF)
    if not path.exists():
        raise InputError(f"the PSF {arguments.psf!r} is neither a file nor a spec such as gaussian:2 or motion:15,30")
    return make_psf(read_psf(path), f"the PSF in {path}")


def _request(arguments: Namespace) -> Request:
    as_in_paper = arguments.image and arguments.command == "deblur"
    max_iter = arguments.max_iter
    if as_in_paper and max_iter is None and arguments.tol is None:
        max_iter = _PAPER_ITERATIONS
    return Request(
        _psf(arguments),
        arguments.lam,
        arguments.noise,
        arguments.loss,
        arguments.regularizer,
        arguments.boundary or (_PAPER_BOUNDARY if as_in_paper else "unknown"),
        arguments.bounds,
        arguments.spacing,
        arguments.solver or ("osga" if arguments.command == "deblur" else solver_without_blur(arguments.regularizer)),
        max_iter,
        arguments.tol,
        arguments.backend,
    )
