"""Multi-frame blind deconvolution, for frames that each have a blur of their own.

The restored reference is the first estimate of the scene. Each round fits every frame's kernels to that estimate, and
then solves for the scene from all frames together.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.crops import LARGE_PIXELS
from restoration.arrays.missing import block_means, fill_missing
from restoration.arrays.noise import quantiles
from restoration.merging import kernel_fit
from restoration.merging.burst import Burst, counted
from restoration.merging.exposure import matched
from restoration.merging.filters import grey, reduction, smoothed
from restoration.merging.folding import Fold
from restoration.merging.frame_blur import FrameBlur, as_psf
from restoration.merging.ghosts import agreement
from restoration.merging.registration import Target, rescaled, residual_flow, warped
from restoration.model.light import light_curve
from restoration.psf.kernel import Psf

Gamma = str | float | None

_MOST_FRAMES = 12  # Only so many of the sharpest frames are used. More would add time, and little else.
_MOST_ROUNDS = 4  # A large picture gets one.
_LEAST_PROGRESS = 0.9  # The rounds end once the misfit is above this share of the last one.
_WORKING_SIDE = 900  # Pixels. A frame's first kernel and its registration are found at no more than about this size.
_NODE_SPACING, _MOST_NODES = 128, 8  # The least distance between kernels in pixels, and the most along an axis.
_KERNELS_APART = 3  # Nodes are at least this many times a kernel's size apart.
_SLACK = 0.3  # See `agreement`.
_LEAST_WORTH = 0.02  # A frame is left out if it would add less than this share to what the reference shows.


@dataclass
class _View:
    """What is known of one frame. The reference has no homography."""

    homography: np.ndarray | None
    kernels: Tensor
    flow: Tensor | None = None


class Solved(NamedTuple):
    """The result of the joint problem."""

    image: Tensor
    psf: Psf  # The reference frame's blur.
    frames: int  # The number of frames that were used. If it is 1, the image is the first estimate.


class _Scene:
    """An estimate of the sharp scene, in the forms that the fits need. `gamma` says in which values blur acts."""

    def __init__(self, image: Tensor, gamma: Gamma, backend: str) -> None:
        self._curve, self.backend = light_curve(gamma), backend
        self.light = self.linear(image)
        self.grey = grey(self.light)
        self.is_large = self.grey.numel() > LARGE_PIXELS
        self.whitened = kernel_fit.whitened(self.grey)

    def linear(self, image: Tensor) -> Tensor:
        return image if self._curve is None else self._curve.to_light(image)

    def encoded(self, light: Tensor) -> Tensor:
        return light if self._curve is None else self._curve.to_stored(light)

    def compared(self, frame: Tensor, kernels: Tensor, is_reference: bool) -> tuple[FrameBlur, Tensor, Tensor, float]:
        """Return a frame's blur, its linear residual, each pixel's weight, and the encoded residual's variance.

        `frame` holds encoded values in the scene's colours or in grey, and gets the scene's exposure.
        """
        scene = self.light if len(frame) == len(self.light) else self.grey
        blur = FrameBlur(kernels, scene, self.backend)
        predicted = blur.forward(scene)
        shown = self.encoded(predicted)
        if not is_reference:
            frame = matched(frame, shown, is_linear=False)[0]
        difference = blur.without_border_(frame - shown)
        weight = (~difference[:1].isnan()).float() if is_reference else agreement(difference, shown, _SLACK)
        squares = difference.nan_to_num_().square().mean(0, keepdim=True)
        variance = (squares.mul_(weight).sum() / weight.sum()).nan_to_num(math.inf).item()
        residual = difference if self._curve is None else self.linear(frame).sub_(predicted).nan_to_num_()
        return blur, residual, weight, max(variance, torch.finfo(frame.dtype).tiny)

    def in_grey(self, frame: Tensor) -> Tensor:
        """Return the encoded value of the mean of a frame's linear channels."""
        return self.encoded(self.linear(frame).mean(0, keepdim=True))

    def refitted(self, plane: Tensor, kernels: Tensor, is_reference: bool) -> Tensor:
        """Return the kernels after one more fit to a frame in grey."""
        _, residual, weight, _ = self.compared(plane, kernels, is_reference)
        return kernel_fit.refitted(kernels, self.whitened, residual, weight)

    def first_kernel(self, plane: Tensor, is_reference: bool) -> Tensor:
        """Return one kernel for all of a frame in grey."""
        return self.refitted(plane, kernel_fit.search_kernel(self.linear(plane), self.grey), is_reference)


def _nodes(shape: tuple[int, ...], kernel_side: int = 0) -> tuple[int, ...]:
    spacing = max(_NODE_SPACING, max(shape) / (_MOST_NODES - 1), _KERNELS_APART * kernel_side)
    return tuple(round(size / spacing) + 1 for size in shape)


def better_gamma(burst: Burst, estimate: Tensor, gammas: tuple[Gamma, Gamma], backend: str) -> Gamma:
    """Return the transfer function under which one kernel explains a probe's blur better."""
    factor = reduction(estimate, _WORKING_SIDE // 2)
    probe = min(burst.probes, key=lambda index: burst.surveys[index].sharpness)
    ((_, frame, homography),) = burst.located("testing the transfer function", [probe])

    def misfit(gamma: Gamma) -> float:
        scene = _Scene(block_means(estimate, factor), gamma, backend)
        plane = warped(scene.in_grey(block_means(frame, factor)), rescaled(homography, 1 / factor))
        kernel = scene.refitted(plane, scene.first_kernel(plane, False), False)
        return scene.compared(plane, kernel, False)[3]

    return min(gammas, key=misfit)


def _first_views(burst: Burst, estimate: Tensor, gamma: Gamma, backend: str) -> dict[int, _View]:
    """Return each useful frame's first kernel, and its registration to the scene blurred by that kernel."""
    factor = reduction(estimate, _WORKING_SIDE)
    scene, views, worth = _Scene(block_means(estimate, factor), gamma, backend), {}, {}
    burst.keep_sharpest(_MOST_FRAMES)
    for index, frame, homography in burst.located("estimating each frame's blur", burst.others):
        plane, homography = scene.in_grey(block_means(frame, factor)), rescaled(homography, 1 / factor)
        kernel, (down, across) = kernel_fit.centred(scene.first_kernel(warped(plane, homography), False))
        predicted = scene.encoded(FrameBlur(kernel, scene.grey, backend).forward(scene.grey))
        homography = Target(predicted).refine(plane, homography @ [[1, 0, across], [0, 1, down], [0, 0, 1]])
        moved = warped(plane, homography)
        kernel = scene.refitted(moved, kernel, False)
        predicted = scene.encoded(FrameBlur(kernel, scene.grey, backend).forward(scene.grey))
        flow = residual_flow(moved, predicted)
        worth[index] = kernel.square().sum().item()
        views[index] = _View(rescaled(homography, factor), kernel, None if flow is None else flow * factor)
    kernel = scene.first_kernel(scene.in_grey(block_means(burst.image, factor)), True)
    burst.unused |= {index for index in views if worth[index] < _LEAST_WORTH * kernel.square().sum()}
    views = {index: view for index, view in views.items() if index not in burst.unused}
    views[burst.reference] = _View(None, kernel)
    for view in views.values():
        kernel = kernel_fit.enlarged(view.kernels, factor)
        view.kernels = kernel.repeat(*_nodes(estimate.shape[2:], max(kernel.shape[2:])), 1, 1)
    return views


class _Folded(NamedTuple):
    """The joint problem as the problem for one image."""

    image: Tensor
    psf: Psf
    misfit: float  # The standard deviation of the image's errors, as the frames' residuals predict it.
    cover: Tensor  # At each pixel, the number of other frames that agree with the estimate, counted by their weights.


def _fold(burst: Burst, views: dict[int, _View], scene: _Scene, fits: int) -> _Folded:
    """Fit each frame's kernels to the scene that many times more, and return the joint problem under them."""
    fold, cover = Fold(scene.light, _nodes(scene.light.shape[2:])), torch.zeros_like(scene.grey)
    weights: list[float] = []
    for index in counted("fitting the frames", list(views)):  # The reference comes last.
        view, frame = views[index], burst.load(index)
        is_reference = view.homography is None
        frame = frame if view.homography is None else warped(frame, view.homography, view.flow, is_quick=scene.is_large)
        plane = scene.in_grey(frame)
        for _ in range(fits):
            view.kernels = scene.refitted(plane, view.kernels, is_reference)
        blur, residual, trust, variance = scene.compared(frame, view.kernels, is_reference)
        # The reference's residual does not show its noise: the estimate was fitted to that noise, and has lost detail
        # that only the sharpest frame holds. So it counts as much as the best of the others.
        weights.append(max(weights) if is_reference else 1 / variance)
        fold.add(view.kernels, blur.adjoint(residual.mul_(trust)), weights[-1])
        if not is_reference:
            cover.add_(trust, alpha=weights[-1])
    image, psf = fold.folded(scene.backend, prefers_one_psf=scene.is_large)
    return _Folded(scene.encoded(image), psf, sum(weights) ** -0.5, cover.div_(max(weights)))


def solve_jointly(
    burst: Burst, estimate: Tensor, gamma: Gamma, backend: str, deconvolve: Callable[[Tensor, Psf], Tensor]
) -> Solved:
    """Return the scene that explains all frames, starting from `estimate`, which is the restored reference.

    `deconvolve` restores one image with a given PSF. Where no other frame agrees with the estimate, that is kept.
    """
    image, misfit = fill_missing(estimate), math.inf
    views = _first_views(burst, image, gamma, backend)
    low, high = quantiles(image, 0.002, 0.998)
    is_large = image[0].numel() > LARGE_PIXELS
    for done in range(0 if len(views) == 1 else 1 if is_large else _MOST_ROUNDS):
        folded = _fold(burst, views, _Scene(image, gamma, backend), fits=1 if done or is_large else 2)
        # The misfit covers errors of the kernels and correlated noise, which the solver could not measure itself.
        solution = deconvolve(folded.image, replace(folded.psf, error=folded.misfit / (high - low or 1.0)))
        image = image.lerp(solution, smoothed(folded.cover.mul_(2).clamp_(max=1), 4))
        if folded.misfit > _LEAST_PROGRESS * misfit:
            break
        misfit = folded.misfit
    return Solved(image, as_psf(views[burst.reference].kernels), len(views))
