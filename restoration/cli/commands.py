"""Turning the parsed arguments into the call that they stand for."""

import json
from argparse import Namespace
from dataclasses import fields
from typing import Any

from restoration import progress
from restoration.cli.terminal import Terminal
from restoration.errors import require
from restoration.jobs.files import restore_file
from restoration.jobs.inputs.psf_argument import NO_BLUR
from restoration.jobs.merged.files import merge_files
from restoration.jobs.one.experiment import Experiment
from restoration.options import AUTOMATIC, Options
from restoration.provenance.methods import methods_text
from restoration.provenance.repeat import load_record
from restoration.psf.kernel import no_blur

_PAPER_PSF, _PAPER_BOUNDARY, _PAPER_ITERATIONS = "uniform:9", "periodic", 50
_FILE_FLAGS = (
    *("like", "mask", "channel_axis", "series", "reference", "figure", "save_psf", "dtype"),
    *("device", "tile", "workers", "scheduler", "force"),
)


def dispatch(arguments: Namespace) -> int:
    """Run the command that the arguments name, and return its exit status."""
    if arguments.command == "view":
        require("flask", "view")
        from restoration.view.server import serve

        serve(arguments.photos, arguments.port, not arguments.no_browser, arguments.output)
        return 0
    if arguments.command in ("methods", "record"):
        record = load_record(arguments.file)
        print(methods_text(record) if arguments.command == "methods" else json.dumps(record.to_json()))
        return 0
    prints = (getattr(arguments, name, False) for name in ("json", "methods"))
    with Terminal(arguments.quiet, *prints) as terminal, progress.heard_by(terminal):
        if arguments.command == "reproduce":
            return _reproduce(arguments, terminal)
        flags = {name: getattr(arguments, name) for name in _FILE_FLAGS if name in arguments}
        if arguments.command == "merge":
            outcome = merge_files(arguments.frames, arguments.output, _psf(arguments), **flags, **_options(arguments))
        elif arguments.image:
            outcome = _experiment(arguments)
        else:
            outcome = restore_file(arguments.inputs, arguments.output, _psf(arguments), **flags, **_options(arguments))
    if isinstance(outcome, list):
        failed = [row for row in outcome if "error" in row]
        return 0 if not failed else 2 if all(row["bad_input"] for row in failed) else 1
    terminal.result(outcome)
    return 0


def _reproduce(arguments: Namespace, terminal: Terminal) -> int:
    from restoration.paper.reproduce import reproduce

    reproduce(arguments.output, arguments.quick, arguments.fingerprint, arguments.force, terminal.table)
    terminal.say(f"Saved Tables 1–4 and Figures 1–6 in {arguments.output}")
    return 0


def _options(arguments: Namespace) -> dict[str, Any]:
    """Return the command's defaults for the model and the solver, overridden by the flags that were given."""
    given = {field.name: getattr(arguments, field.name) for field in fields(Options) if field.name in arguments}
    if arguments.command in ("restore", "merge"):
        return given if arguments.like else AUTOMATIC | given
    stated = {name: getattr(Options, name) for name in AUTOMATIC}
    return stated | ({} if arguments.command == "deblur" else {"solver": "auto"}) | given


def _psf(arguments: Namespace) -> Any:
    """Return the `psf` argument. For `denoise` and `inpaint` it is no blur, whose rank counts the spatial axes."""
    if arguments.command in ("restore", "deblur", "merge"):
        given = arguments.psf or [_PAPER_PSF if getattr(arguments, "image", None) else "auto"]
        return given[0] if len(given) == 1 else given
    return no_blur(arguments.spatial_dims) if arguments.spatial_dims else NO_BLUR


def _experiment(arguments: Namespace) -> dict[str, Any]:
    options = _options(arguments)
    if arguments.command == "deblur":
        options = {"boundary": _PAPER_BOUNDARY, "max_iter": None if "tol" in options else _PAPER_ITERATIONS, **options}
    flags = {field.name: getattr(arguments, field.name) for field in fields(Experiment)}
    summary = Experiment(**flags).run(_psf(arguments), options)
    if arguments.command == "deblur" and "max_iter" not in arguments and summary["n_iter"] == options["max_iter"]:
        summary["message"] = f"Done: the paper's {_PAPER_ITERATIONS} iterations gained {summary['isnr']:.2f} dB."
    return summary
