"""`--image`: degrade a clean image, restore it, and score the result."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from restoration import progress
from restoration.arrays.layout import as_float
from restoration.errors import InputError, printable
from restoration.evaluate.degrade import add_noise, blur_in_layout
from restoration.evaluate.samples import NAMES, load_sample
from restoration.formats.photos.writing import fits_photo
from restoration.formats.safety.atomic import Output
from restoration.formats.safety.outputs import InputFiles, check_output
from restoration.formats.writing import check_format
from restoration.jobs.inputs.psf_argument import load_psf, psf_files
from restoration.jobs.job import Job
from restoration.jobs.one.whole import restore_whole
from restoration.jobs.outputs.sheet import Sheet
from restoration.jobs.outputs.summary import Summary
from restoration.options import is_auto
from restoration.psf.kernel import Psf

# The default noise levels: σ, the share of pixels that are impulses, and the photons at white.
_LEVELS = {"gaussian": 0.0316228, "salt-pepper": 0.4, "poisson": 30.0}


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A simulated restoration. The fields are the command's flags of the same names."""

    image: str  # A sample's name, or a file.
    level: float | None = None
    seed: int | None = None
    mask: Path | None = None
    channel_axis: int | None = None
    dtype: str | None = None
    device: str = "auto"
    output: Path | None = None
    figure: Path | None = None
    force: bool = False

    def run(self, psf_argument: Any, options: dict[str, Any]) -> Summary:
        """Blur the image, add noise, restore it, and save the result and a figure. Return the scored summary."""
        path, picture = Path(self.image), load_sample(self.image)
        job = Job(
            path=path,
            output=path,
            psf=load_psf(psf_argument),
            options=options,
            mask=self.mask,
            channel_axis=self.channel_axis,
            dtype=self.dtype,
            device=self.device,
        )
        clean, request = job.open(picture)
        if not isinstance(psf := request.psf, Psf):
            raise InputError(
                "an experiment needs one known blur to simulate; give it with --psf, such as --psf gaussian:2"
            )
        own_image = None if self.image in NAMES else path
        protected = InputFiles([*psf_files(psf_argument), *filter(None, (self.mask, own_image))])
        noise = "gaussian" if is_auto(request.noise) else request.noise
        suffix = ".png" if fits_photo(clean.picture) and clean.picture.dtype.kind == "u" else ".tif"
        output = self.output or Path(f"{path.stem}-experiment{suffix}")
        job = replace(job, output=output, force=self.force or not self.output)  # It may replace its default outputs.
        check_output(output, protected, job.force)
        check_format(output, clean.picture, self.dtype)

        level = _LEVELS[noise] if self.level is None else self.level
        name = "ridges (synthetic)" if self.image == "ridges" else path.name
        blur = f"{psf_argument} blur and " if psf.is_blur else ""
        title = printable(f"{name}, with simulated {blur}{noise} noise of level {level:g}")
        figure = self.figure or output.with_name(f"{output.stem}-figure.png")
        is_default_figure = not self.figure and not self.output
        sheet = Sheet(Output(figure, self.force or is_default_figure, clean.files), title)
        sheet.check(output, protected)

        truth = as_float(clean.read(clean.whole))
        generator = torch.Generator().manual_seed((self.seed or 0) % 2**63)
        blurred = blur_in_layout(truth, clean.layout, psf, request.boundary)
        observed = add_noise(blurred, noise, level, generator).numpy()
        if (mask := clean.read_mask(clean.whole)) is not None:
            observed *= ~mask
        progress.listener().say(title)
        simulated = replace(clean, stand_in=observed)
        return restore_whole(job, simulated, request, truth.numpy(), sheet)[0]
