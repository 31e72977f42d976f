"""torchvision `transforms.v2` transforms for (..., channels, height, width) images.

They return floating point, and leave masks, boxes and labels alone.
"""

from typing import Any

from PIL import Image
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from restoration.api import deblur
from restoration.arrays.layout import as_tracked
from restoration.errors import check_choice
from restoration.evaluate.degrade import add_noise, blur, check_level
from restoration.model.losses import NOISES
from restoration.psf.given import make_psf, parse_psf
from restoration.psf.kernel import no_blur

__all__ = ["AddNoise", "Blur", "Restore"]


class _ImageTransform(v2.Transform):
    """Applies `_change` to images and videos, as floating-point tensors, and passes everything else on."""

    def _change(self, image: Tensor, channel_axis: int | None) -> Tensor:
        raise NotImplementedError

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if isinstance(inpt, Image.Image):
            inpt = v2.functional.to_image(inpt)
        wrapped = isinstance(inpt, tv_tensors.TVTensor)
        if wrapped and not isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return inpt
        changed = self._change(as_tracked(inpt.as_subclass(Tensor)), -3 if inpt.ndim >= 3 else None)
        return tv_tensors.wrap(changed, like=inpt) if wrapped else changed


class Blur(_ImageTransform):
    """Convolves images with a PSF, which is given as for `deblur`. Gradients reach the image and a PSF tensor."""

    def __init__(self, psf: Any, boundary: str = "reflect") -> None:
        super().__init__()
        self.psf, self.boundary = psf if getattr(psf, "requires_grad", False) else make_psf(psf), boundary

    def _change(self, image: Tensor, channel_axis: int | None) -> Tensor:
        return blur(image, self.psf, self.boundary, channel_axis=channel_axis)


class AddNoise(_ImageTransform):
    """Adds noise that is drawn from torch's global generator, which a DataLoader seeds apart in each worker.

    `level` is the standard deviation for "gaussian", the share of pixels that are hit for "salt-pepper", and the number
    of photons at the value 1 for "poisson".
    """

    def __init__(self, noise: str = "gaussian", level: float = 0.01) -> None:
        super().__init__()
        check_choice("noise", noise, NOISES)
        check_level(noise, level)
        self.noise, self.level = noise, level

    def _change(self, image: Tensor, channel_axis: int | None) -> Tensor:
        return add_noise(image, self.noise, self.level)


class Restore(_ImageTransform):
    """Applies `deblur` with these arguments. Without a PSF it denoises."""

    def __init__(self, psf: Any = None, lam: float | str = "auto", **options: Any) -> None:
        super().__init__()
        is_kept = getattr(psf, "requires_grad", False) or isinstance(psf, list | tuple)
        self.psf = no_blur(2) if psf is None else psf if is_kept else parse_psf(psf)
        self.lam, self.options = lam, options

    def _change(self, image: Tensor, channel_axis: int | None) -> Tensor:
        return deblur(image, self.psf, self.lam, channel_axis=channel_axis, **self.options).image
