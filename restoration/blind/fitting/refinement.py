"""Kernel refinement from all of a picture's texture: the kernel's power from spectra, and its phase from gradients.

An L0 latent image holds only step edges, so it misreads fur, foliage and thin lines. These methods do not, but they
need a start that is roughly right.
"""

import numpy as np
from scipy import ndimage, optimize
from torch import Tensor

from restoration import progress
from restoration.arrays.crops import candidate_windows
from restoration.arrays.noise import quantiles
from restoration.arrays.transfers import downloaded, uploaded
from restoration.blind.budget import SPECTRUM_SIDE, TEXTURE_SIDE
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.noise import floored_sigma
from restoration.blind.fitting.alternation import Alternation, gradients_of, strongest_edges
from restoration.blind.fitting.kernel_shape import FAINT, GROWTH, SPECK, cleaned, extent, squared, touching
from restoration.blind.fitting.phase_cost import CELL, PhaseCost
from restoration.blind.fitting.power_cost import PowerCost
from restoration.kernels.interface import fast_length
from restoration.psf.shapes import Array

# Count, for two nested loops: the rounds that each refit the scenes' spectra and then the kernel, and the steps of each
# such fit of the scenes. The kernel moves little after that many rounds. `fit_aperture` sizes both its loops by it too.
REFINEMENT_ROUNDS = 4
_EVALUATIONS = 15  # Evaluations of the cost in one round. More would be wasted on scenes that are about to change.
_PHASE_WEIGHT = 4.0  # Weight of one pixel's gradient, relative to one frequency's power, which it is less noisy than.
_PENALTY_WEIGHT = 0.2  # Weight of the kernel's roughness and of its broad drift, neither of which the data show well.
_MIN_ISLAND = 0.003  # Fraction of the kernel's sum. It is low, as a long shake's faint parts fall into many islands.
_FIRST_STEP = 0.01  # Fraction of the kernel's sum. L-BFGS would otherwise move all of the weight in its first step.
_RESTORED_EDGES = 0.075  # Fraction of the pixels for each orientation. A restoration has many reliable edges.


def fitted_to_restoration(kernel: Array, image: GreyImage, restored: Tensor, backend: str) -> Array:
    """Return the square kernel refitted to the edges of its own restoration, which are truer than a latent image's."""
    gradients = strongest_edges(gradients_of(restored), round(_RESTORED_EDGES * restored.numel()))
    level = Alternation(image, len(kernel) // 2, backend)
    return cleaned(level.fit_kernel(gradients * image.usable, kernel), is_one_path=False)


def fitted_to_texture(start: Array, image: GreyImage, rounds: int = REFINEMENT_ROUNDS) -> Array:
    """Return a kernel with odd sides moved to a minimum of the power and phase costs.

    It is returned unchanged if the picture is too small for patches of four times its length, or for one cell of the
    phase cost beside it.
    """
    kernel = squared(start, room=2 * GROWTH)
    part = most_textured_part(image, len(kernel))
    patch = patch_side(kernel, len(kernel))
    if min(part.values.shape) < max(patch, len(kernel) + CELL):
        return start
    noise = floored_sigma(part.values)
    power, phase = PowerCost(part, patch, noise), PhaseCost(part, len(kernel), noise)
    first = kernel = kernel / kernel.sum()
    for done in range(rounds):
        progress.advance("refining the blur", done, rounds)
        weights = uploaded(kernel, part.values)
        power.fit_scenes(weights, steps=REFINEMENT_ROUNDS * (1 if done else 2))  # The first fit starts from nothing.
        phase.fix_gains(weights)
        kernel = cleaned(_minimised(kernel, first, power, phase, part.values), is_one_path=False, speck=_MIN_ISLAND)
    return kernel


def patch_side(kernel: Array, room: int) -> int:
    """Return the side of patches whose spectra resolve the kernel's zeros, and that hold an array of side `room`."""
    return fast_length(max(SPECTRUM_SIDE, 4 * extent(kernel > FAINT * kernel.max()), room))


def most_textured_part(image: GreyImage, kernel_side: int) -> GreyImage:
    """Return the crop with the highest median gradient, to which a few strong edges add nothing."""
    windows = candidate_windows(image.values.shape, (2 * kernel_side,) * 2, TEXTURE_SIDE**2)
    gradients = gradients_of(image.values).abs_().sum(0).mul_(image.usable)
    return image.crop(max(windows, key=lambda window: quantiles(gradients[window], 0.5)[0]))


def _penalty(kernel: Array, first: Array) -> tuple[float, Array]:
    """Return the penalty on the kernel's roughness and on its broad change from the first kernel, and its gradient.

    With k for the kernel and d = k − first, it is proportional to ‖∇k‖² + dᵀGd / ‖first‖², where G is a Gaussian blur.
    """
    drift_sigma = GROWTH  # Pixels. A change counts as broad if it is wider than the support may grow in one fit.
    roughness = -ndimage.laplace(kernel, mode="constant")
    drift = ndimage.gaussian_filter(kernel - first, drift_sigma, mode="constant") / np.square(first).sum()
    value = (roughness * kernel + drift * (kernel - first)).sum()
    return _PENALTY_WEIGHT * value, 2 * _PENALTY_WEIGHT * (roughness + drift)


def _minimised(kernel: Array, first: Array, power: PowerCost, phase: PhaseCost, like: Tensor) -> Array:
    """Return the kernel after some steps of L-BFGS-B on the entries near its support, which stay non-negative."""
    # Here `SPECK` is a fraction of the kernel's peak, not of its sum.
    support = kernel > SPECK * kernel.max()
    is_free = ndimage.binary_dilation(support, touching(), GROWTH)
    phase_weight = _PHASE_WEIGHT * power.count / like.numel()

    def kernel_of(free: Array) -> Array:
        """Return the kernel whose free entries are in these proportions, with a sum of 1."""
        weights = np.zeros_like(kernel)
        weights[is_free] = free / (free.sum() or 1)
        return weights

    def cost(free: Array) -> tuple[float, Array]:
        trial = kernel_of(free)
        weights = uploaded(trial, like)
        penalty, penalty_gradient = _penalty(trial, first)
        (patch_costs, power_gradient), (cell_costs, phase_gradient) = power.terms(weights), phase.terms(weights)
        *terms, gradient = downloaded(patch_costs, cell_costs, power_gradient.add(phase_gradient, alpha=phase_weight))
        power_cost, phase_cost = (one.sum(dtype=np.float64) for one in terms)
        gradient = gradient + power.count * penalty_gradient
        by_free = (gradient - (gradient * trial).sum())[is_free] / (free.sum() or 1)  # The chain rule for `kernel_of`.
        return power_cost + phase_weight * phase_cost + power.count * penalty, by_free

    start, options = kernel[is_free] / _FIRST_STEP, {"maxfun": _EVALUATIONS}
    free = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0), options=options).x
    return kernel_of(free) if np.isfinite(free).all() and free.any() else kernel
