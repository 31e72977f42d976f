"""Recognises documents, which the rules for photos misread: white paper is no highlight, and text has only one tone."""

import numpy as np
from torch import Tensor

from restoration.arrays.crops import informative_crop
from restoration.arrays.missing import fill_missing
from restoration.blind.budget import MIN_SIDE, TEXTURE_SIDE
from restoration.blind.constants import NOTICEABLE_AREA
from restoration.blind.evidence.grey import STANDARD_RANGE
from restoration.choose.shared.camera import PHOTO_WHITE

_SMOOTHING = 2  # σ in pixels. It removes noise but leaves lines of text.
_PAPER_WINDOW = 0.2  # Fraction of the shorter side. The paper's tone is read over a window wider than any letter.
_MAX_SHADING = 0.4  # Fraction of the darkest ink. A ground that varies more is a scene and not paper.
_BARE = 0.15  # Fraction of the darkest ink. A pixel that is this close to the paper's tone has no ink on it.
_MAX_COLOUR = 0.05  # Fraction of the brightness. Tinted paper and ink vary less than this in colour.


def text_layer(image: Tensor, plane: Tensor) -> Tensor | None:
    """Return how much darker each pixel is than the paper around it, or None if the image is not a document.

    A document has dark marks of little colour on an even ground, some of which is bare. `image` is (channels, 1,
    height, width), and `plane` is its (height, width) brightness.
    """
    from scipy import ndimage  # SciPy is slow to import, and a colour photo with a given PSF does not need it.

    tints = (image - image.mean(0)).flatten(1)
    if (tints - tints.nanmean(1, keepdim=True)).abs().nanmean() > _MAX_COLOUR * image.nanmean().abs():
        return None
    smooth, side = ndimage.gaussian_filter(plane.cpu().numpy(), _SMOOTHING), int(_PAPER_WINDOW * min(plane.shape))
    paper = ndimage.uniform_filter(ndimage.grey_closing(smooth, side), side)
    darkest, shading = np.quantile(paper - smooth, 0.998), np.ptp(np.quantile(paper, (0.05, 0.95)))
    if not shading < _MAX_SHADING * darkest or np.mean(paper - smooth < _BARE * darkest) < NOTICEABLE_AREA:
        return None
    text = plane.new_tensor(paper) - plane
    return text * (STANDARD_RANGE / max(float(np.quantile(text.cpu().numpy(), 0.998)), darkest))


def is_document(image: Tensor) -> bool:
    """Return whether a (channels, depth, height, width) image is a document."""
    if image.shape[1] > 1 or min(image.shape[2:]) < MIN_SIDE:
        return False
    part = fill_missing(informative_crop(image, (1, 1, 1), TEXTURE_SIDE**2))
    return text_layer(part, part.mean((0, 1)).float()) is not None


def is_black_on_white(image: Tensor, bounds: tuple[float, float]) -> bool:
    """Return whether the image is a document whose paper lies on the upper bound of its values."""
    whites = int((image >= PHOTO_WHITE).count_nonzero())
    return bounds == (0, 1) and whites > NOTICEABLE_AREA * image.numel() and is_document(image)
