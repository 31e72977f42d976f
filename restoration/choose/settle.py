"""The one place where open choices are settled, for whole images, tiles and Dask arrays alike."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import JUDGED_PIXELS, most_telling, telling_crop
from restoration.arrays.missing import fill_missing
from restoration.arrays.noise import quietest_sigma
from restoration.choose.photo.light import clipping_level, with_curve
from restoration.choose.plan import Choices
from restoration.choose.shared.box import choose_box
from restoration.choose.shared.camera import Camera, read_camera
from restoration.choose.shared.method import methods
from restoration.choose.shared.strength import with_weight
from restoration.errors import InputError
from restoration.model.problem import value_range
from restoration.options import is_auto
from restoration.psf.kernel import Psf, Unknown, no_blur
from restoration.request import Request
from restoration.solvers import solver_type
from restoration.steps.defects import without_hot_pixels, without_padding
from restoration.steps.impulses import without_impulses

_VISIBLE_NOISE = 0.02  # Of the range. A sharp picture with more is denoised.
_HALVED_NOISE = 0.8  # At half the size, white noise is half as strong, and texture as strong as before.


def data_bounds(observed: Tensor, request: Request) -> tuple[float, float]:
    lower, upper = choose_box(without_impulses(observed) if request.drops_impulses else observed)
    return 0.0 if request.counts_photons else float(lower), float(upper)


@torch.no_grad()
def settle(parts: list[Tensor], request: Request, whole: bool = True) -> Choices:
    """`parts` holds the whole image, or else crops of it; then the request must know its bounds."""
    observed = parts[most_telling(parts)]
    bounds = request.known_bounds or data_bounds(observed, request)
    is_unregularized = not is_auto(request.solver) and solver_type(request.solver).is_unregularized
    camera = _camera(observed, request, "poisson" if is_unregularized else request.noise)
    choices = Choices(
        psf=request.psf if isinstance(request.psf, Psf) else no_blur(2),
        bounds=bounds if request.box else _widened(bounds, camera, request),
        noise=camera.noise,
        regularizer="itv",
        solver=request.solver,
        lam=0.0 if request.finds_lam else float(request.lam),
        gamma=None if is_auto(request.gamma) else request.gamma,
        offset=camera.offset,
        white=clipping_level(request, bounds, camera.is_measurement),
        drops_defects=camera.is_measurement and is_auto(request.noise),
        findings=camera.findings,
    )
    if is_unregularized:
        if choices.lam:
            raise InputError(
                f"the {request.solver} solver has no regularizer, so it takes no λ; max_iter holds it back"
            )
        request = replace(request, lam=0.0, regularizer="roughness")
    if request.finds_psf:  # A refusal should not wait for the search.
        methods(choices, request, observed, camera.is_measurement)
    screened = choices.screened(observed, request)
    is_shake = False
    if isinstance(request.psf, Unknown):
        choices, is_shake = _with_found_psf(screened, choices, request)
    if not choices.psf.is_blur or not choices.white or not any((part >= choices.white).any() for part in parts):
        choices = replace(choices, white=None)
    if not camera.is_measurement:
        choices = with_curve(screened, choices, request, is_shake)
    return with_weight(screened, methods(choices, request, observed, camera.is_measurement), request, whole)


def _camera(observed: Tensor, request: Request, noise: str) -> Camera:
    if request.seeks_best_picture or is_auto(request.offset):
        observed = telling_crop(observed, (1, 1, 1), JUDGED_PIXELS)
        observed = without_padding(observed) if request.subject.is_measurement is not False else observed
        observed = without_hot_pixels(observed, request.psf) if isinstance(request.psf, Psf) else observed
    return read_camera(observed, request, noise)


def _widened(bounds: tuple[float, float], camera: Camera, request: Request) -> tuple[float, float]:
    """A measurement's sharp peaks may pass any value that its blurred ones reach, and no light is below the offset."""
    lower, upper = bounds
    if camera.noise == "poisson" or request.offset is not None:
        lower = max(camera.offset, 0.0)
    is_open = request.subject.has_open_top or (camera.is_measurement and request.seeks_best_picture)
    return lower, math.inf if is_open else max(upper, lower)


def _with_found_psf(screened: Tensor, choices: Choices, request: Request) -> tuple[Choices, bool]:
    """And whether it is a shake of any shape."""
    from restoration.choose.photo.blur.find import find_blur  # SciPy is slow to import.

    assert isinstance(request.psf, Unknown)
    part = telling_crop(screened, (1, 1, 1), JUDGED_PIXELS)
    blur = find_blur(part, request.psf, choices.bounds[1] == 1, request.backend)
    findings = (*choices.findings, *blur.findings)
    choices = replace(choices, psf=blur.psf, motion=blur.motion, psf_error=blur.error, findings=findings)
    if blur.psf.is_blur or request.psf is Unknown.MOTION:
        return choices, blur.is_shake
    leaves_as_is = request.finds_lam and choices.noise == "gaussian" and not _is_visibly_noisy(fill_missing(part))
    fate = "It comes back as it was." if leaves_as_is else "It is only denoised."
    return replace(choices, leaves_as_is=leaves_as_is, findings=(*choices.findings, fate)), False


def _is_visibly_noisy(image: Tensor) -> bool:
    sigma = quietest_sigma(image)
    if min(image.shape[2:]) < 2 or sigma <= _VISIBLE_NOISE * value_range(image):
        return False
    return quietest_sigma(functional.avg_pool2d(image, 2)) < _HALVED_NOISE * sigma
