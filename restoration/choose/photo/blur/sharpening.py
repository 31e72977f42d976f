"""The two half-steps of blind deconvolution on one grey plane: a cartoon from a PSF, and a PSF from a cartoon.

They follow Xu, Zheng and Jia (2013) and Cho and Lee (2009). Planes are (height, width) tensors, and PSFs odd squares.
"""

import math

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.noise import quietest_sigma
from restoration.kernels import select_backend
from restoration.kernels.interface import fast_length
from restoration.kernels.plain import gradient
from restoration.model.operators import on_grid
from restoration.psf.shapes import Array

_STIFFENING, _STIFFEST = 3.0, 10.0  # The splitting's weight: its ratio from one step to the next, and its last value.
_INK_STIFFENING = 2.0
_REFILLS = 3  # Of the unseen border, in the first steps.
_RIDGE = 0.01  # On the PSF, over the cartoon's gradient energy.
_PSF_STEPS = 40
_NEVER_ZERO = 1e-9
_OVER_NOISE = 4  # So many times the noise's variance is added to λ, or the cartoon takes grain for edges.
# Grain breaks a path into dots. So its slopes cost this, times the noise's variance, over the cartoon's energy.
_SMOOTHING, _MOST_SMOOTHING = 200, 0.15
_JUDGING_LAMS, _EDGE = (1e-2, 2e-3, 4e-4), 0.02  # A slope below the last counts as a part of an edge.
_LAPLACIAN = np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]], np.float32)


class Plane:
    """A blurred plane on a periodic grid with a border, which holds the blur of whatever scene is guessed there."""

    def __init__(self, blurred: Tensor, usable: Tensor, reach: int, backend: str, noise: float | None = None) -> None:
        """`usable` is 0 where the blur does not explain the pixel, as where it is clipped.

        A plane that was shrunk is told its `noise`, since its texture would pass for that.
        """
        self.shape, self.reach = blurred.shape, reach
        self._grid = (1, *(fast_length(size + 2 * reach + 8) for size in self.shape))
        self._inside = (..., slice(0, self.shape[0]), slice(0, self.shape[1]))
        self._fourier = select_backend(backend, blurred).image.fourier(self._grid, blurred)
        _, down, across = self._fourier.frequencies()
        self._laplacian = laplacian(down, across)
        self.blurred, self.usable, self._filled = blurred, usable, wrapped(blurred, self._grid[1:])[None, None]
        variance = (quietest_sigma(blurred[None, None]) if noise is None else noise) ** 2
        self._least_lam, self._smoothing = _OVER_NOISE * variance, min(_SMOOTHING * variance, _MOST_SMOOTHING)

    def _spectrum(self, psf: Array) -> Tensor:
        return self._fourier.spectrum(on_grid(psf[None], (0, len(psf) // 2, len(psf) // 2), self._grid, self.blurred))

    def cartoon(self, psf: Array, lam: float, is_ink: bool = False) -> Tensor:
        """Nearly minimises ‖psf * x − y‖² + λ·(the number of pixels at which x changes).

        Ink is never negative, and each pixel that has some costs λ too (Pan, Hu, Su and Yang, 2014).
        """
        blur, filled, fourier = self._spectrum(psf), self._filled, self._fourier
        lam += 0 if is_ink else self._least_lam  # Small print passes for noise.
        power, gain = blur.real.square() + blur.imag.square() + _NEVER_ZERO, torch.zeros_like(blur)
        x, data, stiffness, step = filled.clone(), torch.empty_like(filled), 2 * lam, 0
        while stiffness < _STIFFEST:
            if 0 < step <= _REFILLS:
                fourier.filter(x, blur, filled)
                filled[self._inside] = self.blurred
            if step <= _REFILLS:
                fourier.filter(filled, blur, data, conjugate=True)
            pull = _pull_to_edges(x, data, lam / stiffness, stiffness)
            resistance = power.add(self._laplacian, alpha=stiffness)
            if is_ink:
                pull.addcmul_(x, x > math.sqrt(lam / stiffness), value=stiffness)
                resistance += stiffness
            gain.real.copy_(resistance.reciprocal_())
            fourier.filter(pull, gain, x)
            stiffness, step = stiffness * (_INK_STIFFENING if is_ink else _STIFFENING), step + 1
        return x[0, 0][self._inside]

    def cost(self, psf: Array) -> float:
        """The logarithm of what its cartoons minimise, summed over several λ. The right PSF's is the least."""
        total, blur, predicted = 0.0, self._spectrum(psf), torch.empty_like(self._filled)
        rim = min(self.shape) // 10 + 1
        for lam in _JUDGING_LAMS:
            cartoon = self.cartoon(psf, lam)
            self._fourier.filter(wrapped(cartoon, self._grid[1:])[None, None], blur, predicted)
            edges = (slopes_of(cartoon).square().sum(0) / _EDGE**2).clamp_(max=1)
            costs = ((predicted[0, 0][self._inside] - self.blurred).square() + lam * edges) * self.usable
            total += math.log(costs[rim:-rim, rim:-rim].mean().item() + _NEVER_ZERO)
        return total

    def fit_psf(self, slopes: Tensor, start: Array) -> Array:
        """The non-negative PSF that best blurs a sharp picture's (2, height, width) slopes into the plane's own."""
        (auto, cross), centre = self.correlations(slopes, start), slice(len(start) - 2, len(start) + 1)
        auto[centre, centre] += self._smoothing * auto[centre, centre][1, 1] * _LAPLACIAN
        return _nonnegative_solution(auto, cross, start)

    def correlations(self, slopes: Tensor, start: Array) -> tuple[Array, Array]:
        """Of the sharp slopes with themselves and with the plane's own: the PSF solves auto * psf = cross."""
        side, grid = len(start), self._grid[1:]
        sharp = torch.fft.rfft2(slopes, grid)
        seen = slopes_of(self.blurred)
        # Where the plane says nothing, the current PSF's own prediction stands in, and pulls it nowhere.
        kernel = torch.fft.rfft2(on_grid(start[None], (0, side // 2, side // 2), self._grid, slopes))
        stand_in = torch.fft.irfft2(sharp * kernel, grid)
        stand_in[self._inside].lerp_(seen, self.usable)
        products = torch.stack([(sharp.conj() * sharp).sum(0), (sharp.conj() * torch.fft.rfft2(stand_in)).sum(0)])
        auto, cross = torch.fft.irfft2(products, grid)
        return _lags(auto, side - 1), _lags(cross, side // 2)


def frequencies(grid: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    """Down and across, as torch's real FFT lays them out."""
    return like.new_tensor(np.fft.fftfreq(grid[0]))[:, None], like.new_tensor(np.fft.rfftfreq(grid[1]))


def laplacian(down: Tensor, across: Tensor) -> Tensor:
    """The power that the slopes have at these frequencies, over the picture's."""
    return 4 * ((math.pi * down).sin().square() + (math.pi * across).sin().square())


def wrapped(plane: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Continued to that shape by ramps from each edge to the opposite one."""
    for axis, size in enumerate(shape):
        gap = size - plane.shape[axis]
        ramp = torch.linspace(0, 1, gap + 2, device=plane.device, dtype=plane.dtype)[1:-1]
        last, first = plane.narrow(axis, -1, 1), plane.narrow(axis, 0, 1)
        plane = torch.cat([plane, last + (first - last) * (ramp if axis else ramp[:, None])], axis)
    return plane


def _pull_to_edges(x: Tensor, data: Tensor, least_square: float, weight: float) -> Tensor:
    """data + weight·∇ᵀ(∇x, where its square passes `least_square`), with periodic differences."""
    down, across = x.roll(-1, 2).sub_(x), x.roll(-1, 3).sub_(x)
    kept = down.square().addcmul_(across, across).gt_(least_square)
    down, across = down.mul_(kept), across.mul_(kept)
    return torch.add(data, down.roll(1, 2).sub_(down).add_(across.roll(1, 3)).sub_(across), alpha=weight)


def _lags(correlation: Tensor, most: int) -> Array:
    rows, columns = (torch.arange(-most, most + 1, device=correlation.device) % size for size in correlation.shape)
    return correlation[rows[:, None], columns].cpu().numpy()


def _nonnegative_solution(auto: Array, cross: Array, start: Array) -> Array:
    """Of auto * psf = cross, by accelerated projected gradients: the problem is tiny, and well conditioned."""
    from scipy import fft

    side = len(start)
    grid = (fft.next_fast_len(2 * side - 1, True),) * 2
    auto = auto.copy()
    auto[side - 1, side - 1] *= 1 + _RIDGE
    spectrum = fft.rfft2(auto, grid)
    largest = np.abs(spectrum).max()
    if not largest > 0:
        return start
    psf = ahead = start.astype(auto.dtype)
    for step in range(_PSF_STEPS):
        blurred = fft.irfft2(spectrum * fft.rfft2(ahead, grid), grid)[side - 1 : 2 * side - 1, side - 1 : 2 * side - 1]
        psf, before = np.maximum(ahead - (blurred - cross) / largest, 0), psf
        ahead = psf + step / (step + 3) * (psf - before)
    return psf.astype(np.float64) if psf.sum() > 0 else start


def slopes_of(plane: Tensor) -> Tensor:
    return gradient(plane, (1.0, 1.0))


def strongest(slopes: Tensor, per_direction: int) -> Tensor:
    """In place, without those weaker than the strongest so many in the direction that has the fewest."""
    down, across = slopes
    size = down.square().addcmul_(across, across)
    strong = size > 1e-3 * size.max()
    down, across, sizes = down[strong], across[strong], size[strong]
    quarter = 2 * (down * across > 0) + (down.abs() > across.abs())
    tops = [sizes[quarter == direction] for direction in range(4)]
    least = min((top.kthvalue(max(len(top) - per_direction, 1))[0].item() for top in tops if len(top)), default=0.0)
    return slopes.mul_(size >= least)
