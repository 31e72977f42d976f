"""The phase term of kernel refinement: how sparse the gradients become under a filter with the kernel's phase.

The filter's gains are those of a Wiener filter, and are held fixed. If they followed the kernel, one that smooths the
noise away would always win.

Gradients are found by the chain rule, written out so that large tensors can be reused. `by_x` is the total cost's
gradient by x. For a complex x, its real and imaginary parts are the derivatives by those parts of x.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.frequencies import frequencies, gradient_power
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.fitting.alternation import gradients_of, periodic_extension
from restoration.kernels.interface import fast_length

CELL = 24  # Pixels. A gradient is compared with the others in a square of this side, so that contrast cancels.
_NEGLIGIBLE = 0.05  # Fraction. A power this far below its reference has no meaningful logarithm or phase.
_NOISE_FLOOR = 8  # Noise variances. A squared gradient below this may be noise alone.
_SHARPER = 3  # Ratio. The Wiener filter takes the scene's squared gradients to be this multiple of the photo's.


class PhaseCost:
    """The cost of a kernel's phase on one image. Call `fix_gains` and `terms` in turn."""

    def __init__(self, image: GreyImage, side: int, noise: float) -> None:
        """Prepare for square kernels of that side. `noise` is the noise's standard deviation."""
        grey, reach = image.values, side // 2
        self._grid = tuple(fast_length(size + side) for size in grey.shape)
        self._spectrum, self._floor = torch.fft.rfft2(periodic_extension(grey, self._grid)), _NOISE_FLOOR * noise**2
        down, across = frequencies(self._grid, grey)
        scene_power = _SHARPER * gradients_of(grey).square().mean() + noise**2
        self._damping = gradient_power(down, across) * (noise**2 / scene_power) + 1e-6
        # A small kernel's transform is quicker as two matrix products than as an FFT.
        lags = torch.arange(-reach, reach + 1, device=grey.device)
        self._down, self._across = (torch.exp(-2j * math.pi * one) for one in (down * lags, lags[:, None] * across))
        # This is each frequency's weight in `irfft2`, where most columns also stand for their mirror images.
        self._inverse_weights = torch.where((across > 0) & (across < 0.5), 2, 1) / math.prod(self._grid)
        # The inner part keeps clear of the border. It holds whole cells, and one more row and column for differences.
        self._inner = tuple(slice(reach, reach + (size - side) // CELL * CELL + 1) for size in grey.shape)
        self._weights = functional.avg_pool2d(image.usable[self._inner][None], CELL)[0, :, None, :, None]
        self._filtered = self._spectrum

    def _transform(self, kernel: Tensor) -> Tensor:
        """Return the transfer function of a centred (side, side) kernel, laid out as `rfft2` does on the grid."""
        return self._down @ (kernel.to(self._across.dtype) @ self._across)

    def _transform_adjoint(self, by_transfer: Tensor) -> Tensor:
        return (self._down.mH @ by_transfer @ self._across.mH).real

    def fix_gains(self, kernel: Tensor) -> None:
        """Set the filter's gains to those of the Wiener filter for this kernel."""
        size = self._transform(kernel).abs()
        self._filtered = self._spectrum * (size / size.square().add_(self._damping))

    def terms(self, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's cost, as `_cell_costs` defines it, and the (side, side) gradient of their sum."""
        phase, inverse_size = self._phase(kernel)
        costs, by_picture = self._sparsity(torch.fft.irfft2(self._filtered * phase.conj(), self._grid))
        by_phase = torch.fft.rfft2(by_picture).conj() * self._filtered  # It still lacks the `_inverse_weights`.
        # A change of the transfer function along its own phase alters only its size, so that part is projected out:
        # by_transfer = (by_phase − phase Re(conj(phase) by_phase)) inverse_size. All three inputs are overwritten.
        along = (by_phase.real * phase.real).addcmul_(by_phase.imag, phase.imag)
        by_transfer = by_phase.sub_(phase.mul_(along)).mul_(inverse_size.mul_(self._inverse_weights))
        return costs, self._transform_adjoint(by_transfer)

    def _phase(self, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """Return H / size and 1 / size, where H is the kernel's transfer function and size = √(|H|² + ε).

        The small ε makes the first fade to 0 near the zeros of H, where a phase has no meaning.
        """
        transfer, epsilon = self._transform(kernel), self._damping * _NEGLIGIBLE
        inverse_size = epsilon.addcmul_(transfer.real, transfer.real).addcmul_(transfer.imag, transfer.imag).rsqrt_()
        return transfer.mul_(inverse_size), inverse_size

    def _sparsity(self, picture: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's cost in a filtered picture, and their sum's gradient, which overwrites that picture."""
        falling, rising = _diagonal_differences(picture[self._inner])
        costs, twice_by_square = self._cell_costs(falling.square().addcmul_(rising, rising))
        by_falling, by_rising = falling.mul_(twice_by_square), rising.mul_(twice_by_square)
        by_picture = picture.zero_()
        _add_differences_adjoint(by_picture[self._inner], by_falling, by_rising)
        return costs, by_picture

    def _cell_costs(self, squares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (rows, 1, columns, 1) costs of the cells, and twice their sum's gradient by `squares`.

        `squares` holds the (rows × CELL, columns × CELL) squared gradients s, and is overwritten. With m for their mean
        in a cell, and a for `_NEGLIGIBLE`, each is lifted to l = s + a m + floor. The cell's cost is

            cost = w Σ (log l − log mean(l)),  so  ∂cost/∂s = w (1 / l + a mean(1 / l) − (1 + a) / mean(l)),

        where w is the usable fraction of the cell. The cost is 0 if all s are equal, and lower the sparser they are.
        """
        cells = squares.unflatten(1, (-1, CELL)).unflatten(0, (-1, CELL))
        means = _cell_means(cells)
        lifted, mean_lifted = cells.add_(_NEGLIGIBLE * means + self._floor), (1 + _NEGLIGIBLE) * means + self._floor
        costs = CELL**2 * self._weights * (_cell_means(lifted.log()) - mean_lifted.log())
        by_square = lifted.reciprocal_()
        by_square += _NEGLIGIBLE * _cell_means(by_square) - (1 + _NEGLIGIBLE) / mean_lifted
        return costs, by_square.mul_(2 * self._weights).view_as(squares)


def _diagonal_differences(plane: Tensor) -> tuple[Tensor, Tensor]:
    """Return the differences along the falling and the rising diagonal of each 2×2 block (the Roberts cross)."""
    return plane[1:, 1:] - plane[:-1, :-1], plane[1:, :-1] - plane[:-1, 1:]


def _add_differences_adjoint(plane: Tensor, falling: Tensor, rising: Tensor) -> None:
    """Apply the adjoint of `_diagonal_differences` to `falling` and `rising`, and add the result to the plane."""
    plane[1:, 1:] += falling
    plane[:-1, :-1] -= falling
    plane[1:, :-1] += rising
    plane[:-1, 1:] -= rising


def _cell_means(cells: Tensor) -> Tensor:
    """Return the (rows, 1, columns, 1) means of (rows, CELL, columns, CELL) values."""
    return cells.mean(1, keepdim=True).mean(3, keepdim=True)
