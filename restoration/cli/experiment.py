"""`--image`: degrade a clean image, restore it, and score the result."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import torch

from restoration.arrays.layout import as_float
from restoration.cli.terminal import Terminal
from restoration.cli.whole import Sheet, restore_whole
from restoration.errors import InputError, printable
from restoration.evaluate.degrade import add_noise, blur_in_layout
from restoration.evaluate.drawing import Drawer
from restoration.evaluate.samples import NAMES, load_sample
from restoration.formats.outputs import check_output
from restoration.formats.writing import check_format, fits_photo
from restoration.jobs.source import Source
from restoration.pipeline.batch import with_type_bounds
from restoration.request import Request

_LEVELS = {"gaussian": 0.0316228, "salt-pepper": 0.4, "poisson": 30.0}


def run_experiment(
    arguments: Namespace, request: Request, protected: list[Path], terminal: Terminal, drawer: Drawer
) -> None:
    if (psf := request.psf) is None:
        raise InputError("an experiment needs a known blur to simulate; motion:auto is for blurred files")
    path = Path(arguments.image)
    clean = Source.of(path, load_sample(arguments.image), request.rank, arguments.channel_axis, arguments.mask)
    request = with_type_bounds(request, clean.picture.dtype)
    protected = protected if arguments.image in NAMES else [*protected, path]
    suffix = ".png" if fits_photo(clean.picture) and clean.picture.dtype.kind == "u" else ".tif"
    output = arguments.output or Path(f"{path.stem}-experiment{suffix}")
    check_output(output, protected, arguments.force or not arguments.output)
    check_format(output, clean.picture)

    level = _LEVELS[request.noise] if arguments.level is None else arguments.level
    name = "ridges (synthetic)" if arguments.image == "ridges" else path.name
    blur = f"{arguments.psf or 'uniform:9'} blur and " if arguments.command == "deblur" else ""
    title = printable(f"{name}, with simulated {blur}{request.noise} noise of level {level:g}")
    sheet = Sheet(arguments.figure or output.with_name(f"{output.stem}-figure.png"), title, drawer)
    sheet.check(output, protected, arguments.force or not arguments.figure)

    truth = as_float(clean.read(clean.whole))
    generator = torch.Generator().manual_seed((arguments.seed or 0) % 2**63)
    blurred = blur_in_layout(truth, clean.layout, psf, request.boundary, request.backend)
    observed = add_noise(blurred, request.noise, level, generator).numpy()
    if (mask := clean.read_mask(clean.whole)) is not None:
        observed *= ~mask
    terminal.say(title)
    with terminal.progress("iterations") as advance:
        source = replace(clean, stand_in=observed)
        summary = restore_whole(source, request, arguments.device, output, advance, truth.numpy(), sheet)
    terminal.result(summary)
