"""Decides what is done about a photo's noise, before any blur is looked for.

A camera's noise is correlated between neighbouring pixels, which neither the learned prior nor kernel estimation
allows for. So the blind denoiser runs first. What it cannot remove lies in the middle frequencies, which deconvolution
amplifies. The plan therefore keeps the noise level of that band, as the least that the learned prior must allow for.
"""

import math
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from restoration.arrays.crops import informative_crop
from restoration.arrays.missing import any_missing
from restoration.arrays.noise import quantiles
from restoration.arrays.periodicity import peakiness, power_spectra
from restoration.arrays.soft_masks import grown
from restoration.blind.budget import TEXTURE_SIDE
from restoration.blind.constants import DARK
from restoration.choose.plan import Action, Plan
from restoration.choose.shared.sample import Sample
from restoration.learned.denoising import USUAL_STRENGTHS, Denoising
from restoration.noise.blocking import blockiness
from restoration.noise.estimation import estimate_noise
from restoration.noise.model import MIDDLE_FREQUENCY, NoiseModel, Spectrum
from restoration.request import Request
from restoration.steps.impulses import BILEVEL_SHARE

VISIBLE_NOISE = 0.02  # Fraction of white, at the middle frequency. Weaker noise is not worth changing a photo for.
_NEGLIGIBLE_NOISE = 0.005  # Fraction of white. The learned prior allows for this much noise under any PSF.
_VISIBLE_BLOCKS = 1.3  # See `blockiness`. Photos reach this at a JPEG quality of about 35.
_VISIBLE_CHANGE = 0.006  # Fraction of white, as a root mean square. Removing blocks must change at least this much.
# The noise model takes a texture that covers the frame for noise, and the denoiser seldom does. So noise counts only
# if the denoiser removes at least this share of the model's standard deviation.
_LEAST_CONFIRMED = 0.5
_MOST_BESIDE_GAPS = 0.2  # Fraction of the known pixels. If more of them touch a gap, the denoiser cannot see the noise.
# A pixel is much flatter than the noise if its gradient is below this fraction of the noise's. Under Gaussian noise
# that holds for 9% of the pixels, and in a graphic for at least a quarter, as squares of 2×2 give.
_MUCH_FLATTER, _FLAT_SHARE = 0.3, 0.25
_PATTERN_PEAKINESS = 1.0  # See `peakiness`. What the denoiser removes from real noisy photos has from 0.4 to 0.7.
_NEAR_CLIPPING = 0.04  # Fraction of white. Within this of black or white, much of a noisy pixel's noise is cut off.


class _Faults(NamedTuple):
    """What was found of a photo's noise and compression."""

    model: NoiseModel
    noise: bool  # Whether the photo has visible noise.
    blocks: bool  # Whether it has visible JPEG blocks.
    is_texture: bool  # Whether the noise model has measured a texture, so that its levels mean nothing.


def with_denoising(sample: Sample, plan: Plan, request: Request, may_use_network: bool) -> tuple[Sample, Plan]:
    """Return the sample from which the rest of the plan is to be made, and the plan with what is known of the noise.

    The sample is denoised if it has visible noise or JPEG blocks, or if denoising is all that was asked for. It is not
    denoised without `may_use_network`, if it is riddled with gaps, or if its noise is white, which the learned prior
    handles. Pass the completed plan to `finish_denoising`.
    """
    if request.rank != 2 or plan.sensor.noise != "gaussian":
        return sample, plan
    denoising = Denoising(*_black_and_white(sample))
    may_denoise = may_use_network and not _is_riddled_with_gaps(sample.observed)
    faults = _faults(sample.observed, estimate_noise(sample.observed), denoising, request.backend)
    model = faults.model
    is_wanted = faults.noise or (faults.blocks and may_denoise)
    grain = 0.0 if faults.is_texture else _grain(model)
    plan = plan.with_sensor(
        grain=0.0 if model.luma.is_white else grain,  # The learned prior measures white noise itself.
        is_noisy=is_wanted and any(request.noise_reduction),
        is_high_iso=faults.noise and not model.luma.is_white,
    )
    only_denoises = not (request.finds_psf or plan.psf.is_blur)
    # The learned prior is told the level of white noise, and so removes that kind better than the blind denoiser can.
    suits_prior = model.luma.is_white and not faults.blocks and request.noise_reduction == USUAL_STRENGTHS
    if not may_denoise or suits_prior or not (is_wanted or only_denoises):
        return sample, plan
    # If there is no blur to remove, the user's λ scales the denoiser's strength.
    scale = plan.method.lam if only_denoises and not request.finds_lam else 1.0
    denoising = Denoising(denoising.black, denoising.white, *(scale * one for one in request.noise_reduction))
    plan = replace(plan, denoising=denoising).saying(*_report(faults, denoising, only_denoises))
    parts = [denoising.without_noise(part, request.backend) for part in sample.parts]
    return Sample(parts, request, sample.is_whole, noisy=sample), plan.with_sensor(grain=grain)


def with_grain(sample: Sample, plan: Plan, request: Request) -> Plan:
    """Return the plan with the level of a photo's correlated noise, for a model that leaves the pixels as they are."""
    if request.rank != 2 or plan.sensor.noise != "gaussian" or (model := estimate_noise(sample.observed)).luma.is_white:
        return plan
    faults = _faults(sample.observed, model, Denoising(*_black_and_white(sample)), request.backend)
    return plan if faults.is_texture else plan.with_sensor(grain=_grain(faults.model))


def finish_denoising(sample: Sample, plan: Plan, request: Request) -> Plan:
    """Return the completed plan, without a solve if denoising leaves nothing to do. `sample` is the denoised one."""
    if plan.denoising is None:
        return plan
    does_more = plan.psf.is_blur or plan.action is Action.APPLY_STEPS
    if plan.action is Action.COPY or not (does_more or plan.denoising.luminance or plan.denoising.colour):
        return replace(plan, action=Action.COPY, denoising=None)
    if sample.is_whole and request.region is None:
        plan = replace(plan, hints=plan.hints._replace(denoised=sample.observed))
    return plan if does_more else replace(plan, action=Action.DENOISE)


def _black_and_white(sample: Sample) -> tuple[float, float]:
    """Return the values of black and white: the bounds, unless they are open or the photo uses little of them."""
    (black, white), (darkest, brightest) = sample.bounds, quantiles(sample.observed, 0.001, 0.999)
    if not math.isfinite(white - black):
        return darkest, brightest
    return black, white if brightest - black > DARK * (white - black) else brightest


def _is_riddled_with_gaps(image: Tensor) -> bool:
    """Return whether missing pixels are so scattered that a large share of the known ones lie next to one."""
    if not any_missing(image):
        return False
    is_missing = image.isnan().any(0).to(image.dtype)
    beside_gaps = (grown(is_missing, 1) - is_missing).sum()
    return bool(beside_gaps > _MOST_BESIDE_GAPS * (1 - is_missing).sum())


def _is_a_pattern(removed: Tensor) -> bool:
    """Return whether what the denoiser removed repeats, as a weave or a mesh does. Noise has a smooth spectrum."""
    return bool(peakiness(power_spectra(removed.mean(0).nan_to_num())) > _PATTERN_PEAKINESS)


def _removes_the_scene(crop: Tensor, removed: Tensor, is_unclipped: Tensor) -> bool:
    """Return whether what the denoiser removed cannot be noise, as with pixel art or dithering.

    Noise reaches every pixel that is not clipped, so few of them are much flatter than the noise itself is.
    """
    if is_unclipped.float().mean() < BILEVEL_SHARE:
        return True
    given, lost = (
        grey.diff(dim=0)[:, :-1].hypot(grey.diff(dim=1)[:-1])[is_unclipped[0, :-1, :-1]]
        for grey in (crop.mean((0, 1)), removed.mean((0, 1)))
    )
    return bool((given <= _MUCH_FLATTER * lost.square().nanmean().sqrt()).float().mean() > _FLAT_SHARE)


def _faults(image: Tensor, model: NoiseModel, denoising: Denoising, backend: str) -> _Faults:
    """Return the faults that the image's noise model suggests and that a run of the denoiser on a crop confirms."""
    crop, scale = informative_crop(image, (1, 1, 1), TEXTURE_SIDE**2), denoising.white - denoising.black

    def exceeds(spectrum: Spectrum, limit: float) -> bool:
        return bool(spectrum.level_at(MIDDLE_FREQUENCY) > limit * scale)

    seems_noisy, seems_blocky = exceeds(model.luma, VISIBLE_NOISE), blockiness(crop, scale) > _VISIBLE_BLOCKS
    bound = model.upper_bound or model.luma
    may_have_grain = not bound.is_white and exceeds(bound, _NEGLIGIBLE_NOISE)
    if not (seems_noisy or seems_blocky or may_have_grain) or _is_riddled_with_gaps(crop):
        return _Faults(model, noise=seems_noisy, blocks=False, is_texture=False)
    removed = crop - denoising.without_noise(crop, backend)
    # Clipping removes the noise of the darkest and the brightest pixels, and the noise model leaves them out too.
    is_unclipped = ((crop.mean(0) - denoising.black) / scale - 0.5).abs() < 0.5 - _NEAR_CLIPPING
    if _is_a_pattern(removed) or (not seems_blocky and _removes_the_scene(crop, removed, is_unclipped)):
        return _Faults(model, noise=False, blocks=False, is_texture=True)
    change = removed[:, is_unclipped].square().mean().sqrt().item()
    is_blocky = seems_blocky and change > _VISIBLE_CHANGE * scale
    # The model cannot tell slight or coarse grain from detail, so it is estimated from what the denoiser removed.
    if not (seems_noisy or is_blocky):
        model = estimate_noise(removed)
        return _Faults(model, noise=exceeds(model.luma, VISIBLE_NOISE), blocks=False, is_texture=False)
    is_noisy = seems_noisy and change > _LEAST_CONFIRMED * model.per_channel.sigma
    return _Faults(model, is_noisy, is_blocky, is_texture=seems_noisy and not is_noisy)


def _grain(model: NoiseModel) -> float:
    """Return the level of the noise in the mean of the channels, at the middle frequency."""
    return float(model.luma.level_at(MIDDLE_FREQUENCY)) / (1 if model.chroma is None else math.sqrt(3))


def _report(faults: _Faults, denoising: Denoising, only_denoises: bool) -> list[str]:
    """Return the sentences that say what was removed."""
    if not (denoising.luminance or denoising.colour):
        return ["Unchanged: the strength of the noise reduction is 0."] * only_denoises
    if not (faults.noise or faults.blocks):
        return ["Denoised, although the picture shows little noise."]
    model, removed = faults.model, ["JPEG blocks"] * faults.blocks
    if faults.noise:
        # In RGB, each channel's variance is a third of that of luma and of the two chroma components together.
        percent = 100 / (denoising.white - denoising.black) / (1 if model.chroma is None else math.sqrt(3))
        colour = model.chroma and f" in luminance and {percent * math.sqrt(2) * model.chroma.sigma:.1f}% in colour"
        removed.append(f"noise of about {percent * model.luma.sigma:.1f}%{colour or ''}")
    return [f"{'Reduced' if min(denoising.luminance, denoising.colour) < 1 else 'Removed'} {' and '.join(removed)}."]
