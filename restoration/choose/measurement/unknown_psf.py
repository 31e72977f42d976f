"""Estimating a measurement's PSF from the data: from its stars or beads, or else from its power spectrum."""

from dataclasses import replace

from torch import Tensor

from restoration.arrays.crops import informative_crop
from restoration.arrays.missing import fill_missing
from restoration.choose.measurement.points import with_psf_from_points
from restoration.choose.measurement.processed import as_if_raw, correlated_noise
from restoration.choose.plan import Plan
from restoration.psf.kernel import Unknown, normalised
from restoration.request import Request

_FITTED_PIXELS = 2**20  # The size of the crop whose spectrum is fitted.
_ADVICE = {
    "microscopy": "If you know the optics, give --psf widefield:NA,NM or confocal:NA,NM; or give an image of beads.",
    "astronomy": "If you have an image of a star from the same night, give it with --psf FILE.",
}


def with_estimated_psf(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with the PSF that the data show, which is never a camera shake, or with no blur."""
    from restoration.psf import parametric  # SciPy is slow to import.

    assert plan.kind is not None
    is_sky = plan.kind == "astronomy"
    if request.psf in (Unknown.STARS, Unknown.BEADS) or (is_sky and request.rank == 2):
        plan = with_psf_from_points(screened, plan, request)
        if plan.psf.is_blur:
            return plan
    crop = informative_crop(screened, (1, 1, 1), _FITTED_PIXELS).mean(0, keepdim=True)
    crop = as_if_raw(crop, correlated_noise(crop))
    families = parametric.TELESCOPES if is_sky else parametric.MICROSCOPES
    fit = parametric.fit_psf(fill_missing(crop)[0].cpu().double().numpy(), families)
    if fit is None:
        return plan.saying("The image shows no blur that can be measured, so it was only denoised.", _ADVICE[plan.kind])
    weights = fit.weights()
    widths = " × ".join(f"{width:.1f}" for width in fit.widths)
    finding = f"A {fit.family.name} PSF, {widths} pixels wide at half maximum, was fitted to the image's spectrum."
    psf = normalised(weights.reshape((1,) * (request.rank - weights.ndim) + weights.shape))
    return replace(plan, psf=psf).saying(finding, _ADVICE[plan.kind])
