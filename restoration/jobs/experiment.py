"""`--image`: degrade a clean image, restore it, and score the result."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch

from restoration import progress
from restoration.arrays.layout import as_float
from restoration.errors import InputError, printable
from restoration.evaluate.degrade import add_noise, blur_in_layout
from restoration.evaluate.samples import NAMES, load_sample
from restoration.formats.outputs import check_output
from restoration.formats.writing import check_format, fits_photo
from restoration.jobs.job import Job
from restoration.jobs.psf_argument import psf_file
from restoration.jobs.sheet import Sheet
from restoration.jobs.source import Source
from restoration.jobs.summary import Summary
from restoration.jobs.whole import restore_whole
from restoration.pipeline.batch import with_type_bounds
from restoration.psf.kernel import Psf
from restoration.request import Request

_LEVELS = {"gaussian": 0.0316228, "salt-pepper": 0.4, "poisson": 30.0}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    image: str  # A sample's name, or a file.
    blur: str | None  # The PSF as the user named it.
    level: float | None = None
    seed: int | None = None
    mask: Path | None = None
    channel_axis: int | None = None
    device: str = "auto"
    output: Path | None = None
    figure: Path | None = None
    force: bool = False

    def run(self, request: Request) -> Summary:
        if not isinstance(psf := request.psf, Psf):
            raise InputError("an experiment needs a known blur to simulate; only a blurred file has one to be found")
        path = Path(self.image)
        clean = Source.of(path, load_sample(self.image), request.rank, self.channel_axis, self.mask)
        request = with_type_bounds(request, clean.picture.dtype)
        protected = [file for file in (psf_file(self.blur), self.mask, None if self.image in NAMES else path) if file]
        suffix = ".png" if fits_photo(clean.picture) and clean.picture.dtype.kind == "u" else ".tif"
        output = self.output or Path(f"{path.stem}-experiment{suffix}")
        check_output(output, protected, self.force or not self.output)
        check_format(output, clean.picture)

        level = _LEVELS[request.noise] if self.level is None else self.level
        name = "ridges (synthetic)" if self.image == "ridges" else path.name
        blur = f"{self.blur} blur and " if self.blur else ""
        title = printable(f"{name}, with simulated {blur}{request.noise} noise of level {level:g}")
        sheet = Sheet(self.figure or output.with_name(f"{output.stem}-figure.png"), title)
        sheet.check(output, protected, self.force or not self.figure)

        truth = as_float(clean.read(clean.whole))
        generator = torch.Generator().manual_seed((self.seed or 0) % 2**63)
        blurred = blur_in_layout(truth, clean.layout, psf, request.boundary, request.backend)
        observed = add_noise(blurred, request.noise, level, generator).numpy()
        if (mask := clean.read_mask(clean.whole)) is not None:
            observed *= ~mask
        progress.listener().say(title)
        job = Job(path=path, output=output, request=request, device=self.device)
        return restore_whole(job, replace(clean, stand_in=observed), request, truth.numpy(), sheet)
