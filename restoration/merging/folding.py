"""Folds the joint problem of several blurred frames into the problem for one image with one PSF.

The frames yᵢ, with blurs Aᵢ and weights wᵢ that sum to 1, have the loss Σ wᵢ‖Aᵢx − yᵢ‖². Its Hessian is Σ wᵢAᵢᵀAᵢ,
which is B² for the blur B whose spectrum is √(Σ wᵢ|Kᵢ|²) (Zackay and Ofek, 2017). For an estimate x₀, the image

    y = Bx₀ + B⁻¹ Σ wᵢAᵢᵀ(yᵢ − Aᵢx₀)

therefore gives ‖Bx − y‖² the same gradient at x₀ and the same Hessian, so any regularizer and solver for one image
solve the joint problem. Only residuals are filtered, so cutting off B's long tails, and pixels that some frames lack,
only change the length of the step from x₀ and cause no ringing. The next round makes up for that.
"""

import torch
from torch import Tensor, fft
from torch.nn import functional

from restoration.kernels.interface import fast_length
from restoration.merging.frame_blur import FrameBlur, tents, unwrapped, wrapped
from restoration.psf.kernel import Psf

_WIDEST = 24  # Pixels. B is cut off at this radius.
_UNIFORM = 0.35  # B counts as uniform if B² differs from its mean over the frame by less than this share.
_FLOOR = 0.01  # B is not inverted where it passes less than this.


class Fold:
    """The sums over frames from which the folded problem is made. Their size does not depend on the frames' number."""

    def __init__(self, scene: Tensor, nodes: tuple[int, ...]) -> None:
        self._scene, self._nodes, self._gradient = scene, nodes, torch.zeros_like(scene)
        self._autocorrelation = scene.new_zeros(*nodes, 4 * _WIDEST + 1, 4 * _WIDEST + 1)
        self._weight, self._radii = 0.0, [0, 0]

    def add(self, kernels: Tensor, gradient: Tensor, weight: float) -> None:
        """Add a frame, given its kernels and Aᵀ(y − Ax₀)."""
        self._gradient.add_(gradient, alpha=weight)
        self._weight += weight
        sides = kernels.shape[2:]
        self._radii = [
            min(max(radius, side // 4 + 4), _WIDEST) for radius, side in zip(self._radii, sides, strict=True)
        ]
        grid = [fast_length(max(2 * side, len(self._autocorrelation[0, 0]))) for side in sides]
        autocorrelation = unwrapped(fft.irfft2(fft.rfft2(kernels, grid).abs().square_(), grid), [2 * _WIDEST] * 2)
        autocorrelation = functional.interpolate(
            autocorrelation.permute(2, 3, 0, 1), self._nodes, mode="bilinear", align_corners=True
        )
        self._autocorrelation.add_(autocorrelation.permute(2, 3, 0, 1), alpha=weight)

    def folded(self, backend: str, prefers_one_psf: bool = False) -> tuple[Tensor, Psf]:
        """Return the image y and the blur B.

        With `prefers_one_psf`, B is a single PSF if it would vary little over the frame. That halves the solve's time.
        """
        autocorrelation, mean = self._autocorrelation, self._autocorrelation.mean((0, 1), keepdim=True)
        if prefers_one_psf and (autocorrelation - mean).norm() < _UNIFORM * mean.expand_as(autocorrelation).norm():
            autocorrelation = mean
        grid = [fast_length(2 * size) for size in autocorrelation.shape[2:]]
        power = fft.rfft2(wrapped(_tapered(autocorrelation), grid)).real.clamp(min=0)
        kernels = _tapered(unwrapped(fft.irfft2(power.sqrt(), grid), self._radii))
        kernels = kernels / kernels.sum((2, 3), keepdim=True)
        blur = FrameBlur(kernels, self._scene, backend)
        image, gradient = blur.forward(self._scene), functional.pad(self._gradient / self._weight, (_WIDEST,) * 4)
        for kernel, (rows, columns, tent) in zip(
            kernels.flatten(0, 1), tents(autocorrelation.shape[:2], image.shape[2:]), strict=True
        ):
            part = gradient[..., rows.start : rows.stop + 2 * _WIDEST, columns.start : columns.stop + 2 * _WIDEST]
            grid = [fast_length(size) for size in part.shape[2:]]
            spectrum = fft.rfft2(wrapped(kernel, grid)).real
            step = fft.irfft2(fft.rfft2(part, grid).mul_(spectrum / (spectrum.square() + _FLOOR**2)), grid)
            image[..., rows, columns].addcmul_(step[..., _WIDEST:, _WIDEST:][..., : len(tent), : len(tent.T)], tent)
        return image, blur.psf


def _tapered(kernels: Tensor) -> Tensor:
    """Return the kernels faded out over the outer half of their radius."""
    down, across = (
        torch.linspace(-2, 2, side + 2, device="cpu")[1:-1].abs().neg().add(2).clamp(max=1)
        for side in kernels.shape[2:]
    )
    return kernels * down[:, None] * across
