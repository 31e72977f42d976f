"""The two alternating steps of blind deconvolution: a latent image from a kernel, and a kernel from its gradients.

The latent image has an L0 gradient prior (Xu, Zheng and Jia, 2013), and the kernel is fitted to its strongest edges
(Cho and Lee, 2009). Images are (height, width) tensors. Kernels are square arrays with an odd side.
"""

import math

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from restoration.arrays.frequencies import gradient_power
from restoration.arrays.transfers import downloaded
from restoration.blind.constants import MAX_ITERATIONS, TINY
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.noise import noise_sigma
from restoration.kernels import select_backend
from restoration.kernels.interface import fast_length
from restoration.kernels.plain import gradient
from restoration.model.operators import on_grid
from restoration.psf.shapes import Array

# The weight λ of the L0 prior, in squared grey levels: at a level's first round, at its last, and at the very end.
COLD_WEIGHTS = (2e-2, 4e-3, 5e-4)  # From a kernel that is only a spot. If λ starts lower, long shakes are lost.
WARM_WEIGHTS = (1e-2, 2e-3, 4e-4)  # From a kernel that is roughly right, which must not be pulled back to a spot.
_PENALTY_GROWTH = 3.0  # Ratio of the splitting penalty from one step to the next. Slower growth costs more FFTs.
_MAX_PENALTY = 10.0  # Relative to the data term. At this penalty the image has stopped changing.
_RIDGE = 0.01  # Fraction of the gradients' energy, as a penalty on the kernel's norm. It keeps the fit well posed.
_NOISE_WEIGHT = 4  # Noise variances that are added to λ, so that the latent image does not take noise for edges.
_SMOOTHNESS = 200  # Penalty on the kernel's gradients for each unit of noise variance. Noise breaks a path into dots.
_MAX_SMOOTHNESS = 0.15  # Fraction of the gradients' energy. A larger penalty would widen the path.


class Alternation:
    """A blurred image, prepared for both steps on a periodic grid whose border stands for the unseen surroundings."""

    def __init__(self, image: GreyImage, reach: int, backend: str, noise: float | None = None) -> None:
        """Prepare for kernels that extend up to `reach` pixels from their centre.

        The noise's standard deviation is measured unless it is given. Give it for an image that was reduced, whose
        texture would pass for noise.
        """
        blurred, usable = image
        self.shape = blurred.shape
        self._grid = (1, *(fast_length(size + 2 * reach + 8) for size in self.shape))
        self._inside = (..., slice(0, self.shape[0]), slice(0, self.shape[1]))
        self._backend, self._kernels = backend, select_backend(backend, blurred).image
        self._fourier = self._kernels.fourier(self._grid, blurred)
        _, down, across = self._fourier.frequencies()
        self._gradient_power = gradient_power(down, across)
        self.blurred, self.usable = blurred, usable
        self._filled = periodic_extension(blurred, self._grid[1:])[None, None]
        variance = (noise_sigma(blurred) if noise is None else noise) ** 2
        self._least_lam, self._smoothing = _NOISE_WEIGHT * variance, min(_SMOOTHNESS * variance, _MAX_SMOOTHNESS)

    def _spectrum(self, kernel: Array | Tensor) -> Tensor:
        return self._fourier.spectrum(
            on_grid(kernel[None], (0, len(kernel) // 2, len(kernel) // 2), self._grid, self.blurred)
        )

    def latent_image(self, kernel: Array | Tensor, lam: float, is_text: bool = False) -> Tensor:
        """Return an approximate minimiser x of ‖kernel ∗ x − y‖² + λ‖∇x‖₀, by half-quadratic splitting.

        With `is_text`, x is the ink on a page. It is then not negative, and ‖x‖₀ costs λ too (Pan, Hu, Su and Yang,
        2014).
        """
        blur, filled, fourier = self._spectrum(kernel), self._filled, self._fourier
        lam += 0 if is_text else self._least_lam  # Small print would be measured as noise.
        power, gain = (blur * blur.conj()).real + TINY, torch.zeros_like(blur)
        x, data, numerator = filled.clone(), torch.empty_like(filled), torch.empty_like(filled)
        planes = x[0, 0], data[0, 0]
        fourier.filter(filled, blur, data, conjugate=True)
        for step in range(math.ceil(math.log(_MAX_PENALTY / (2 * lam), _PENALTY_GROWTH))):
            penalty = 2 * lam * _PENALTY_GROWTH**step
            if step == 1:  # The unseen border is predicted once in each call, and is kept for the next.
                fourier.filter(x, blur, filled)
                filled[self._inside] = self.blurred
                fourier.filter(filled, blur, data, conjugate=True)
            self._kernels.edge_term(*planes, lam / penalty, penalty, numerator[0, 0])
            denominator = power.add(self._gradient_power, alpha=penalty)
            if is_text:
                numerator.addcmul_(x, x > math.sqrt(lam / penalty), value=penalty)
                denominator += penalty
            gain.real.copy_(denominator.reciprocal_())
            fourier.filter(numerator, gain, x)
        return x[0, 0][self._inside]

    def cost(self, kernel: Array) -> float:
        """Return the log of the L0 objective, summed over several λ. The right kernel has the lowest."""
        total, blur, predicted = 0.0, self._spectrum(kernel), torch.empty_like(self._filled)
        rim = min(self.shape) // 10 + 1
        for lam in WARM_WEIGHTS:
            latent = self.latent_image(kernel, lam)
            self._fourier.filter(periodic_extension(latent, self._grid[1:])[None, None], blur, predicted)
            edges = (gradients_of(latent).square().sum(0) / WARM_WEIGHTS[-1]).clamp_(max=1)
            costs = ((predicted[0, 0][self._inside] - self.blurred).square() + lam * edges) * self.usable
            total += math.log(costs[rim:-rim, rim:-rim].mean().item() + TINY)
        return total

    def fit_kernel(self, gradients: Tensor, start: Array) -> Array:
        """Return the non-negative kernel that best blurs a sharp image's (2, height, width) gradients into these."""
        auto, cross = self.correlations(gradients, start)
        zero_lag, impulse = (len(start) - 1,) * 2, np.zeros_like(auto)
        impulse[zero_lag] = self._smoothing * auto[zero_lag]
        return _nonnegative_solution(auto - ndimage.laplace(impulse), cross, start, self._backend)

    def correlations(self, gradients: Tensor, start: Array) -> tuple[Array, Array]:
        """Return the normal equations auto ∗ kernel = cross, from a sharp image's gradients and the blurred one's."""
        side, grid = len(start), self._grid[1:]
        sharp = torch.fft.rfft2(gradients, grid)
        seen = gradients_of(self.blurred)
        # Unusable pixels are replaced by the current kernel's own prediction, so they do not pull the fit.
        transfer = torch.fft.rfft2(on_grid(start[None], (0, side // 2, side // 2), self._grid, gradients))
        stand_in = torch.fft.irfft2(sharp * transfer, grid)
        stand_in[self._inside].lerp_(seen, self.usable)
        products = torch.stack([(sharp.conj() * sharp).sum(0), (sharp.conj() * torch.fft.rfft2(stand_in)).sum(0)])
        auto, cross = torch.fft.irfft2(products, grid)
        auto_lags, cross_lags = downloaded(central_lags(auto, side - 1), central_lags(cross, side // 2))
        return auto_lags, cross_lags


def periodic_extension(plane: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the plane extended to that shape, by linear ramps from each edge to the opposite one."""
    for axis, size in enumerate(shape):
        gap = size - plane.shape[axis]
        ramp = torch.linspace(0, 1, gap + 2, device=plane.device, dtype=plane.dtype)[1:-1]
        last, first = plane.narrow(axis, -1, 1), plane.narrow(axis, 0, 1)
        plane = torch.cat([plane, last + (first - last) * (ramp if axis else ramp[:, None])], axis)
    return plane


def central_lags(correlations: Tensor, most: int) -> Tensor:
    """Return the lags from −most to most of (..., height, width) circular correlations."""
    lags = torch.arange(-most, most + 1, device=correlations.device)
    return correlations[..., lags[:, None] % correlations.shape[-2], lags % correlations.shape[-1]]


def _nonnegative_solution(auto: Array, cross: Array, start: Array, backend: str) -> Array:
    """Solve auto ∗ kernel = cross for a non-negative kernel, by accelerated projected gradient steps on the host."""
    side = len(start)
    auto = auto.astype(np.float32)
    auto[side - 1, side - 1] *= 1 + _RIDGE
    kernel, ahead, filtered = (start.astype(np.float32) for _ in range(3))
    source, target = (torch.from_numpy(one)[None, None] for one in (ahead, filtered))  # They share memory.
    grid = 1, *(fast_length(len(auto)),) * 2
    fourier = select_backend(backend if backend == "torch" else "auto", source).image.fourier(grid, source)
    spectrum = fourier.spectrum(on_grid(auto[None], (0, side - 1, side - 1), grid, source))
    if not (largest := spectrum.abs().max().item()) > 0:
        return start
    # A gradient step is k + (cross − auto ∗ k) / largest, which is a filter of k plus a constant.
    step_gains, offset = 1 - spectrum / largest, (cross / largest).astype(np.float32)
    for step in range(MAX_ITERATIONS):
        fourier.filter(source, step_gains, target)
        kernel, before = np.maximum(filtered + offset, 0), kernel
        ahead[:] = kernel + step / (step + 3) * (kernel - before)
    return kernel.astype(np.float64) if kernel.sum() > 0 else start


def gradients_of(plane: Tensor) -> Tensor:
    """Return the (2, height, width) forward differences of a plane."""
    return gradient(plane, (1.0, 1.0))


def strongest_edges(gradients: Tensor, per_direction: int) -> Tensor:
    """Zero the weak gradients in place, so that each of four orientations keeps at least `per_direction` of them."""
    down, across = gradients
    size = down.square().addcmul_(across, across)
    strong = size * (size > 1e-3 * size.max())
    rises, is_steep = down * across > 0, down.abs() > across.abs()
    quarters = (rises & is_steep, rises & ~is_steep, ~rises & is_steep, ~(rises | is_steep))
    count = min(per_direction + 1, size.numel())
    tops = torch.cat([(strong * quarter).reshape(-1).topk(count, sorted=False).values for quarter in quarters])
    return gradients.mul_(size >= tops.where(tops > 0, math.inf).min())
