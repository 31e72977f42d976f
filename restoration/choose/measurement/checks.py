"""What is checked in a measurement before the solve. Each check gives the plan back, allowing for what it found."""

import itertools
import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from restoration.arrays.crops import ANALYSIS_PIXELS, informative_crop
from restoration.arrays.missing import known_values
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.plan import Plan
from restoration.choose.shared.photons import detector_limit
from restoration.errors import warn
from restoration.psf.kernel import Psf
from restoration.steps.defects import Defects
from restoration.steps.detector import Fading, Stripes, stripe_offsets
from restoration.steps.outliers import without_cosmic_rays
from restoration.steps.sky import BLOCK, DARKEST, Backdrop, Sky, background, block_levels

_FEWEST_PLANES, _LEAST_FADING, _EVEN_FADING = 6, 0.65, 0.9  # The last plane's light over the first's; and the fit's R².
_SMOOTHED = 0.8  # The noise's variance at the finest scale, over that at the next. White noise has 1.
_LEVEL = 0.15  # Of the glow.
_NARROWEST = 1.3  # Pixels across at half height. A PSF that is sampled more coarsely leaves little to undo.
_MOST_TRACKS = 0.2
_THIN = 0.6  # The share of a point's light that misses the stack.
_SKY_SIDE, _MOSTLY_SKY, _BRIGHT_SKY = 6, 0.55, 2.0  # In the PSF's widths; the share of the pixels; and in σ.


def psf_widths(psf: Psf) -> tuple[float, ...]:
    from restoration.psf.points import widths_at  # SciPy is slow to import.

    return widths_at(np.pad(psf.weights, 1), tuple(np.add(np.unravel_index(psf.weights.argmax(), psf.shape), 1)))


def with_clipping_found(screened: Tensor, plan: Plan, unit: int) -> Plan:
    if not plan.psf.is_blur or (top := detector_limit(screened)) is None:
        return plan
    count = int((screened == top).sum())
    finding = f"The detector clips at {top * unit:.6g}, in {count:,} voxels, which are restored from those round them."
    return plan.with_sensor(white=top).saying(finding)


def with_stripes_found(screened: Tensor, plan: Plan) -> Plan:
    part = informative_crop(screened, (1, 1, 1), 4 * ANALYSIS_PIXELS)
    for axis, name in ((3, "columns"), (2, "rows")):
        if stripe_offsets(part, axis) is not None:
            plan = plan.with_step(Stripes(axis)).saying(f"The camera's {name} leave stripes, which are taken off.")
    return plan


def with_cosmic_rays_found(screened: Tensor, plan: Plan, is_sky: bool) -> Plan | None:
    """Return the plan with cosmic-ray tracks left out, or None if the image shows none.

    Outside astronomy, thin lines count as tracks only if they are a small part of what is bright. Otherwise they are
    filaments, and the PSF is too wide.
    """
    if plan.psf.rank != 2:
        return None
    part = informative_crop(screened, (1, 1, 1), 4 * ANALYSIS_PIXELS)
    is_track = without_cosmic_rays(part, plan.psf).isnan() & ~part.isnan()
    if not is_track.any():
        return None
    if not is_sky and is_track.sum() > _MOST_TRACKS * (part >= part[is_track].quantile(0.1)).sum():
        return None
    steps = tuple(replace(step, cosmic_rays=True) if isinstance(step, Defects) else step for step in plan.steps)
    return replace(plan, steps=steps).saying("Cosmic rays and hot pixels were left out.")


def with_fading_found(screened: Tensor, plan: Plan) -> Plan:
    """Through a widefield lens every plane gets the same light in all, so a steady fall is no trait of the sample."""
    planes = (~screened.isnan()).any(3).any(2).any(0).nonzero()[:, 0].cpu().numpy()
    if len(planes) < _FEWEST_PLANES:
        return plan
    light = _plane_brightness(screened[:, planes], plan.sensor.offset)
    if not (light > 0).all() or not np.ptp(light) > 0:
        return plan
    rate, fit = -np.polyfit(planes, np.log(light), 1)[0], np.corrcoef(planes, np.log(light))[0, 1] ** 2
    last = screened.shape[1] - 1
    left = math.exp(-abs(rate) * last)
    if left > _LEAST_FADING or fit < _EVEN_FADING:
        return plan
    finding = f"The light falls to {left:.0%} through the stack, as by bleaching; that is allowed for, and kept."
    return plan.with_step(Fading(float(rate), plan.sensor.offset, last / 2)).saying(finding)


def _plane_brightness(stack: Tensor, offset: float) -> np.ndarray:
    """Return each plane's light relative to the first, comparing neighbouring planes only where both are known."""
    ratios = [1.0]
    for before, after in itertools.pairwise(stack.unbind(1)):
        earlier = before.where(~after.isnan(), math.nan).nanmean().item() - offset
        ratios.append(1 + (after - before).nanmean().item() / earlier if earlier > 0 else math.nan)
    return np.cumprod(ratios)


def with_smoothed_noise_found(screened: Tensor, plan: Plan) -> Plan:
    """As registering, deskewing or resizing leaves it."""
    part = informative_crop(screened, (1, 1, 1), ANALYSIS_PIXELS)
    if min(part.shape[2:]) < 24:
        return plan

    def variance(order: int, axis: int) -> float:
        details = part.diff(n=order, dim=axis).diff(n=2, dim=5 - axis).abs()
        return quantiles(details, 0.5)[0] ** 2 / math.comb(2 * order, order)

    if not any(0 < variance(5, axis) < _SMOOTHED * variance(2, axis) for axis in (2, 3)):
        return plan
    return plan.with_method(noise_reach=1).saying("The noise was smoothed, as by resampling; that is allowed for.")


def with_sky_found(screened: Tensor, plan: Plan, is_sky: bool) -> Plan:
    """If most of the image is a smooth background that is well above the dark level."""
    if not plan.psf.is_blur or plan.psf.rank != 2:
        return plan
    side = round(_SKY_SIDE * max(*psf_widths(plan.psf)[1:], 2))
    part = informative_crop(screened, (1, 1, 1), ANALYSIS_PIXELS)
    if min(part.shape[2:]) < 2 * side:
        return plan
    sky, sigma = background(part, side), estimate_sigma(part)
    level, (low, high) = quantiles(sky, 0.5)[0], quantiles(part - sky, 0.0005, 0.9995)
    has_points = high > 3 * max(-low, 3 * sigma)
    is_mostly_sky = is_sky or (known_values(part - sky).abs() < 2 * sigma).float().mean() > _MOSTLY_SKY
    if not (has_points and is_mostly_sky and level - plan.bounds[0] > _BRIGHT_SKY * sigma):
        return plan
    return plan.with_step(Sky(level, side)).saying("The point sources are restored apart from the background.")


def with_backdrop_found(screened: Tensor, plan: Plan) -> Plan:
    """If the darkest quarter of a stack is all but level. Haze from things out of focus is never so even."""
    if plan.psf.rank != 3 or min(screened.shape[2:]) < 4 * BLOCK:
        return plan
    low, quartile = block_levels(screened, DARKEST, 0.25)
    return plan.with_step(Backdrop(low)) if quartile - low < _LEVEL * (low - plan.bounds[0]) else plan


def warn_if_undersampled(psf: Psf) -> None:
    if (
        psf.is_blur
        and psf.rank > 1
        and min(widths := psf_widths(psf)[-psf.rank :]) < _NARROWEST
        and min(psf.shape[1:]) > 1
    ):
        warn(
            f"the image is undersampled: the PSF is only {' × '.join(f'{width:.1f}' for width in widths)} voxels wide "
            "at half height, so little can be gained; check the voxel's size, or record with steps half as long"
        )


def share_beyond(psf: Psf, planes: int) -> float:
    """Of the light of a point in the middle of so many planes."""
    return float(psf.weights[np.abs(np.arange(psf.shape[0]) - psf.centre[0]) > planes / 2].sum())


def warn_if_thin(psf: Psf, planes: int) -> None:
    if (beyond := share_beyond(psf, planes)) > _THIN:
        warn(
            f"the stack is thin: its {planes} planes catch only {1 - beyond:.0%} of a point's light, so haze from "
            "beyond them cannot be told from their own, and brightness may be far off; record more planes"
        )
