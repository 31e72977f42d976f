"""Estimating the PSF from the stars or beads in the image itself."""

from dataclasses import replace

from torch import Tensor

from restoration.arrays.crops import informative_crop
from restoration.choose.plan import Plan
from restoration.errors import InputError
from restoration.psf.kernel import Unknown, normalised
from restoration.psf.measured import without_noise
from restoration.request import Request

_SEARCHED_PIXELS = 2000**2  # The size of the crop that is searched for point sources.
_FEWEST_UNASKED = 3  # Unless the user asked for stars, at least this many must be usable.
_SMALLEST = 12  # An image with fewer pixels across cannot hold an isolated point source.


def with_psf_from_points(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with the mean of the image's isolated point sources as its PSF.

    If there are too few, the plan is returned unchanged, unless the user asked for stars, which raises `InputError`.
    """
    from restoration.psf.points import average_points  # SciPy is slow to import.

    image = informative_crop(screened, (1, 1, 1), _SEARCHED_PIXELS).mean(0).cpu().numpy()
    points = average_points(image if request.rank == 3 else image[0]) if min(image.shape[1:]) >= _SMALLEST else None
    if request.psf is Unknown.ANY and (points is None or points.used < _FEWEST_UNASKED):
        return plan
    if points is None:
        raise InputError(
            "the image shows no isolated, unsaturated star or bead that is well above the noise; give the PSF"
        )
    return replace(plan, psf=normalised(without_noise(points.weights))).saying(f"The PSF comes from {points.account}.")
