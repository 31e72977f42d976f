"""Pages, which the rules for photos misread: white paper is no lamp, and ink has only one tone."""

from torch import Tensor

from restoration.arrays.crops import telling_crop
from restoration.arrays.missing import fill_missing
from restoration.choose.shared.camera import PHOTO_WHITE

_PIXELS, _LEAST_SIDE = 400**2, 32
_LEAST_WHITE = 0.1  # Of the pixels. Blurred ink and noise grey the rest.


def is_page(screened: Tensor) -> bool:
    from restoration.choose.photo.blur.page import ink_on_paper, is_colourful  # SciPy is slow to import.

    if screened.shape[1] > 1 or min(screened.shape[2:]) < _LEAST_SIDE:
        return False
    part = fill_missing(telling_crop(screened, (1, 1, 1), _PIXELS))
    return not is_colourful(part) and ink_on_paper(part.mean((0, 1)).float()) is not None


def is_black_and_white(screened: Tensor, bounds: tuple[float, float]) -> bool:
    """Whether it is a page whose paper lies on the upper bound. The box then tells TV more than a prior knows."""
    whites = int((screened >= PHOTO_WHITE).count_nonzero())
    return bounds == (0, 1) and whites > _LEAST_WHITE * screened.numel() and is_page(screened)
