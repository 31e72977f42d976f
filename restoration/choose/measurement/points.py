"""A plan with the PSF that the image's own stars or beads show."""

from dataclasses import replace

from torch import Tensor

from restoration.arrays.crops import informative_crop
from restoration.arrays.missing import fill_missing
from restoration.choose.plan import Plan
from restoration.errors import InputError
from restoration.psf.kernel import Unknown, normalised
from restoration.psf.measured import without_noise
from restoration.request import Request

_SEARCHED_PIXELS, _FEWEST_UNASKED, _SMALLEST = 2000**2, 3, 12


def with_psf_from_points(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """If they were not asked for and there are too few, the plan stays as it is."""
    from restoration.psf.points import distil  # SciPy is slow to import.

    image = fill_missing(informative_crop(screened, (1, 1, 1), _SEARCHED_PIXELS)).mean(0).cpu().numpy()
    points = distil(image if request.rank == 3 else image[0]) if min(image.shape[1:]) >= _SMALLEST else None
    if request.psf is Unknown.ANY and (points is None or points.used < _FEWEST_UNASKED):
        return plan
    if points is None:
        raise InputError(
            "the image shows no lone star or bead that is well clear of the noise and not clipped; give the PSF"
        )
    return replace(plan, psf=normalised(without_noise(points.weights))).saying(f"The PSF comes from {points.account}.")
