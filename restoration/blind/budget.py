"""How much work a picture of a given size gets."""

import math
from typing import NamedTuple

OVERVIEW_PIXELS = 1200**2  # Pixels. The networks see a larger picture reduced to this size first, to bound their time.
EDGE_FIT_SIDE = 480  # Pixels. A crop of this side holds enough edges to fit a short kernel.
TEXTURE_SIDE = 400  # Pixels. A crop of this side gives stable statistics of texture, tone and spectrum.
TRIAL_SIDE = 256  # Pixels. The side of a trial deconvolution, and of the pictures that trained the fusion network.
PROBE_SIDE = 192  # Pixels. The side of a crop that only has to show whether a model fits the data.
SPECTRUM_SIDE = 64  # Pixels. A smaller patch cannot resolve a kernel's zeros, and a larger one may hold several blurs.
CROP_STEP = 8  # Pixels between the places that are compared for a crop, whose exact place does not matter.
CROPS = 4  # Count. Plans for a large picture are compared on this many crops.
MIN_SIDE = 48  # Pixels. A smaller picture has too few frequencies to show a blur, so none is looked for.


class Budget(NamedTuple):
    """The work that is allowed for pictures of up to `max_pixels`."""

    max_pixels: float
    compares_whole: bool  # Whether plans are compared on the whole picture. If not, it may also be worked on reduced.
    max_solves: int  # The most plans that are solved on the whole picture and fused.
    long_blur: float  # Pixels. The result of a longer blur is assessed at half size, where its ringing is in view.


# The time of a solve grows with the pixels, so larger pictures get fewer solves and more of their choices from crops.
BUDGETS = (
    Budget(1100**2, compares_whole=True, max_solves=3, long_blur=34),
    Budget(2000**2, compares_whole=False, max_solves=3, long_blur=34),
    Budget(math.inf, compares_whole=False, max_solves=1, long_blur=14),
)
LONG_BLUR = BUDGETS[0].long_blur  # Pixels. Trial crops are small pictures, so the first row holds for them.


def budget_for(pixels: int) -> Budget:
    """Return the row of `BUDGETS` for a picture with that many pixels."""
    return next(row for row in BUDGETS if pixels <= row.max_pixels)


def reduction_to(pixels: int, limit: float) -> int:
    """Return the smallest power of two by which a picture's sides must be divided to leave at most `limit` pixels."""
    return int(2 ** max(math.ceil(math.log(pixels / limit, 4)), 0))
