"""A blur that differs by colour, as when a lens focuses each colour at another distance.

The channels of a scene have nearly the same fine detail, up to a local factor. So what a blurred channel has lost can
be taken from the sharpest one. This is the sharpness transport of Guichard, Nguyen, Tessières, Pyanet, Tarchouna and
Cao (2009). Unlike deconvolution, it cannot ring. Images are (3, 1, height, width).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import fill_missing
from restoration.arrays.soft_masks import feathered
from restoration.kernels.interface import fast_length
from restoration.model.problem import Model
from restoration.psf import shapes
from restoration.steps.base import Step

_SIGMAS = np.geomspace(0.7, 5, 16).round(2).tolist()  # Pixels. Disks of twice these radii spread light as widely.
_MIN_SIDE = 64  # Pixels. In a smaller picture, channels can seem to differ by chance.
_BAND = 1.0  # σ in pixels. Channels are compared by their gradients after this smoothing, which keeps noise out.
_EXPLAINED = 0.6  # Ratio. A blur counts if it leaves at most this share of what differs between two channels' edges.
# A blur is certain if it leaves at most this share of the soft channel's power for each Fourier component of the sharp
# one. Real detail has hundreds of components, whereas the few waves of a colour gradient fit some blur by chance.
_MISFIT_PER_COMPONENT = 0.003
_RINGS = 128  # Rings of the spectrum for each cycle per pixel.
_ROUNDING = 0.003  # Fraction of a channel's power. Channels that differ by less are the same but for their rounding.
_FAINT = 0.003  # Fraction of the range, per pixel. Gradients this faint do not show how two channels are related.
_MAX_FACTOR = 2.0  # Detail is seldom more than this much stronger in one channel than in another.
_COLOURS = "red", "green", "blue"

Blur = tuple[str, float]  # "disk" and its radius, or "gaussian" and its σ.


@dataclass(frozen=True)
class ColourBlur(Step):
    """Makes every channel as sharp as the sharpest. The step is not undone."""

    sharpest: int
    blurs: Sequence[Blur | None]  # Each channel's blur relative to the sharpest, or None if it has none.

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        planes, result = fill_missing(values).split(1), values.clone()
        for plane, target, blur in zip(planes, result.split(1), self.blurs, strict=True):
            if blur is not None:
                kernel = _kernel(blur)
                softened = _convolved(planes[self.sharpest], kernel)
                factor = _local_factor(plane, softened, len(kernel) // 4 + 1)
                target.addcmul_(planes[self.sharpest] - softened, factor)
        return result, None

    @property
    def context(self) -> int:
        return max(len(_kernel(blur)) for blur in self.blurs)

    @property
    def finding(self) -> str:
        soft = " and ".join(name for name, blur in zip(_COLOURS, self.blurs, strict=True) if blur)
        return f"Made the {soft} as sharp as the {_COLOURS[self.sharpest]}."


def find_colour_blur(image: Tensor) -> ColourBlur | None:
    """Return the step for an RGB crop in which some channel is a blurred version of another, or else None."""
    if len(image) != 3 or min(image.shape[2:]) < _MIN_SIDE:
        return None
    spectra, components = _cross_spectra(fill_missing(image).cpu().float())
    blurs = [None, *(("gaussian", sigma) for sigma in _SIGMAS), *(("disk", 2 * sigma) for sigma in _SIGMAS)]
    responses = np.stack([_radial_response(_kernel(blur), spectra.shape[2]) for blur in blurs])

    def relative_blur(sharp: int, soft: int) -> tuple[Blur | None, bool]:
        """Return the blur under which a multiple of the sharp channel explains most of the soft one's power.

        The multiple is positive, since shading and texture move all channels the same way. Also return whether the fit
        is too good to be chance.
        """
        shared, power = responses @ spectra[sharp, soft], responses**2 @ spectra[sharp, sharp]
        factors = (shared / (power + 1e-30)).clip(0)
        unexplained = 1 + _ROUNDING - factors * shared / (spectra[soft, soft].sum() + 1e-30)
        if not unexplained[best := unexplained.argmin()] < _EXPLAINED * unexplained[0]:
            return None, False
        is_close = unexplained[best] < _MISFIT_PER_COMPONENT * components[sharp]
        return blurs[best], is_close and factors[best] < _MAX_FACTOR

    steps = []
    for sharp in range(3):
        found, is_certain = zip(*(relative_blur(sharp, soft) for soft in range(3)), strict=True)
        if any(is_certain):
            steps.append(ColourBlur(sharp, list(found)))
    return max(steps, key=lambda step: sum(len(_kernel(blur)) for blur in step.blurs), default=None)


def _cross_spectra(image: Tensor) -> tuple[np.ndarray, list[float]]:
    """Return the cross-spectra of the channels' smoothed gradients as (3, 3, rings), summed over rings of frequency.

    Also return the effective number of Fourier components in each channel, which is their participation ratio.
    """
    height, width = image.shape[2:]
    frequency = torch.fft.fftfreq(height, device="cpu")[:, None].hypot(torch.fft.rfftfreq(width, device="cpu"))
    taper = torch.outer(*(torch.hann_window(size, device="cpu").sqrt() for size in (height, width)))
    gradients = torch.fft.rfft2(_gradients(image) * taper) * (-((2 * np.pi * _BAND * frequency) ** 2) / 2).exp()
    products = torch.einsum("adij,bdij->abij", gradients, gradients.conj()).real.flatten(2)
    rings = (_RINGS * frequency).round().long().ravel()
    spectra = products.new_zeros(3, 3, int(rings.max()) + 1).index_add_(2, rings, products).double().numpy()
    powers = products.diagonal().double()
    return spectra, (powers.sum(0).square() / powers.square().sum(0)).nan_to_num().tolist()


def _kernel(blur: Blur | None) -> np.ndarray:
    if blur is None:
        return np.ones((1, 1))
    weights = shapes.disk(blur[1]) if blur[0] == "disk" else shapes.gaussian(blur[1])
    return weights / weights.sum()


def _radial_response(kernel: np.ndarray, rings: int) -> np.ndarray:
    """Return a round kernel's frequency response on the rings of `_cross_spectra`."""
    phases = np.outer(np.arange(rings) / _RINGS, np.arange(len(kernel)) - len(kernel) // 2)
    return np.cos(2 * np.pi * phases) @ kernel.sum(0)


def _gradients(planes: Tensor) -> Tensor:
    """Return the forward differences of (count, 1, height, width) planes, down and across, along the second axis."""
    padded = functional.pad(planes, (0, 1, 0, 1), "replicate")
    return torch.cat([padded[..., 1:, :-1] - planes, padded[..., :-1, 1:] - planes], 1)


def _convolved(plane: Tensor, kernel: np.ndarray) -> Tensor:
    """Return a (1, 1, height, width) plane convolved with a square kernel, with its edges continued outwards."""
    padded = functional.pad(plane, (len(kernel) // 2,) * 4, "replicate")
    grid = [fast_length(size) for size in padded.shape[2:]]
    whole = torch.fft.irfft2(torch.fft.rfft2(padded, grid) * torch.fft.rfft2(plane.new_tensor(kernel), grid), grid)
    return whole[..., len(kernel) - 1 : padded.shape[2], len(kernel) - 1 : padded.shape[3]]


def _local_factor(plane: Tensor, guide: Tensor, reach: int) -> Tensor:
    """Return the local ratio of the plane's gradients to the guide's. It is 1 where both are flat."""
    own, guiding = _gradients(plane), _gradients(guide)
    product, power = (feathered((one * guiding).sum(1, keepdim=True), reach) + _FAINT**2 for one in (own, guiding))
    return feathered(product.div_(power).clamp_(-_MAX_FACTOR, _MAX_FACTOR), 1)
