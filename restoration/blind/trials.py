"""Trial deconvolutions: a plan is solved on a small crop, and the fusion network predicts the result's gain."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.crops import Window
from restoration.arrays.missing import fill_missing
from restoration.blind.budget import LONG_BLUR, TRIAL_SIDE
from restoration.blind.constants import TINY
from restoration.blind.evidence.noise import with_trial_noise
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fusion import assess, logit_bias_of_steps
from restoration.blind.records import Trial
from restoration.choose.plan import Plan
from restoration.choose.problems import apply_steps, build_problem, finished_image
from restoration.choose.shared.camera import PHOTO_WHITE
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.solvers import solver_type
from restoration.solvers.loop import solve


def deconvolve(image: Tensor, plan: Plan, request: Request) -> tuple[Tensor, int]:
    """Return the plan's result on a (channels, 1, height, width) image, and the number of iterations that it took."""
    steps = apply_steps(plan, image, request)
    problem = build_problem(plan, steps, request)
    with progress.unheard():
        run = solve(solver_type(plan.method.solver)(problem), request.max_iter)
    return finished_image(plan, run.solver.best, steps, problem), run.solver.n_iter


def request_for_crops(evidence: Evidence) -> Request:
    """Return the user's request without the options that hold only for the solve of the whole picture."""
    return replace(evidence.request, loss=None, max_iter=None, tol=None, boundary="unknown")


def try_kernel(evidence: Evidence, psf: Psf, gamma: str | float | None = None, reduction: int = 1) -> Trial:
    """Try a uniform kernel under the learned prior and that transfer function, with nothing tuned.

    The crop is reduced by `reduction`, and `psf` must be for that smaller size.
    """
    progress.advance("trying blurs", 0)
    crop = trial_crop(evidence, reduction * max(psf.shape), reduction)[1]
    plan = _untuned(evidence.plan.reduced(reduction), psf).with_sensor(gamma=gamma)
    if evidence.can_clip and (crop >= PHOTO_WHITE).any():
        plan = plan.with_sensor(white=PHOTO_WHITE)
    return _trial(evidence, crop, with_trial_noise(crop, plan, request_for_crops(evidence)))


def try_plan(evidence: Evidence, plan: Plan, place: int = 0) -> float:
    """Return a complete plan's predicted gain in dB on the crop of that number. A long blur is tried at half size."""
    progress.advance("tuning", 0)
    reduction = 2 if plan.psf.length > LONG_BLUR else 1
    window, crop = trial_crop(evidence, max(plan.psf.shape), reduction, place)
    return _trial(evidence, crop, plan.within(window, evidence.image.shape[1:]).reduced(reduction)).gain


def restore_plane(evidence: Evidence, plane: Tensor, psf: Psf) -> Tensor:
    """Return a (height, width) plane of any value range, deconvolved under the learned prior."""
    image, request = plane[None, None].contiguous(), request_for_crops(evidence)
    plan = replace(_untuned(evidence.plan, psf), bounds=(-math.inf, math.inf)).with_sensor(white=None)
    return deconvolve(image, with_trial_noise(image, plan, request), request)[0][0, 0]


def trial_crop(evidence: Evidence, kernel_side: int, reduction: int = 1, place: int = 0) -> tuple[Window, Tensor]:
    """Return the window of the crop of that number, and its pixels at 1/reduction of their size."""
    window = trial_windows(evidence, place + 1, max(kernel_side, reduction * TRIAL_SIDE // 3))[-1]
    return window, functional.avg_pool2d(evidence.image[:, *window], reduction)


def trial_windows(evidence: Evidence, count: int, kernel_side: int) -> list[Window]:
    """Return up to `count` windows, well apart from each other, in which there is the most blurred detail."""
    shape, grid = np.array(evidence.image.shape[2:]), evidence.unwanted_blur.shape
    sides = np.minimum(shape, max(TRIAL_SIDE, 3 * kernel_side))
    if 1.5 * sides.prod() >= shape.prod():
        return [(slice(0, 1), *(slice(0, size) for size in shape.tolist()))]
    places = np.moveaxis(np.indices(grid), 0, -1) / np.maximum(np.subtract(grid, 1), 1) * shape
    is_inside = (np.abs(places[:, :, None, None] - places) < sides / 2).all(-1)
    worth, windows = (is_inside * evidence.blurred_detail).sum((2, 3)), []
    for _ in range(count):
        place = places[np.unravel_index(worth.argmax(), worth.shape)]
        corner = (place - sides / 2).clip(0, shape - sides).astype(int)
        windows.append((slice(0, 1), *map(slice, corner.tolist(), (corner + sides).tolist())))
        worth *= np.minimum(np.linalg.norm((places - place) / shape, axis=-1) / 0.5, 1) ** 2
    return windows


def _untuned(plan: Plan, psf: Psf) -> Plan:
    return replace(plan, psf=psf).with_sensor(noise="gaussian", gamma=None).with_method(solver="unrolled", lam=1.0)


def _trial(evidence: Evidence, crop: Tensor, plan: Plan) -> Trial:
    """Score the plan on the crop. Pixels that are missing, or that a step protects, do not count in the gain."""
    restored = deconvolve(crop, plan, request_for_crops(evidence))[0]
    gains = assess(crop, restored, plan, evidence.white, evidence.request.backend).gain
    weights = torch.isfinite(crop).all(0, keepdim=True).to(gains.dtype)
    if (bias := logit_bias_of_steps(plan, crop)) is not None:
        weights *= bias.exp() ** 4
    gain = (gains * weights).sum() / weights.sum().clamp(min=TINY)
    return Trial(gain.item(), edge_area(restored) / (edge_area(fill_missing(crop)) or 1))


def edge_area(image: Tensor) -> float:
    """Return the number of pixels over which the image's gradients are spread, whatever their contrast."""
    gradients = image.diff(dim=-1)[..., 1:, :].hypot(image.diff(dim=-2)[..., 1:])
    return (gradients.sum() ** 2 / gradients.square().sum().clamp(min=TINY)).item()
