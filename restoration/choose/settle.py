"""The one place where open choices are settled, for whole images, tiles and Dask arrays alike."""

from dataclasses import replace

import torch
from torch import Tensor

from restoration.choose.box import choose_box
from restoration.choose.choices import Choices
from restoration.choose.crops import most_telling
from restoration.choose.impulses import without_impulses
from restoration.choose.weight import HoldOut
from restoration.errors import warn
from restoration.model.losses import LOSSES
from restoration.psf.kernel import Psf, make_psf, no_blur
from restoration.psf.shapes import motion
from restoration.request import Request
from restoration.solvers import check_solver


def data_bounds(observed: Tensor, request: Request) -> tuple[float, float]:
    lower, upper = choose_box(without_impulses(observed) if request.drops_impulses else observed)
    return 0.0 if LOSSES[request.loss_name].counts_photons else float(lower), float(upper)


def motion_psf(found: tuple[float, float] | None) -> Psf:
    return no_blur(2) if found is None else make_psf(motion(*found))


def _find_motion(observed: Tensor) -> tuple[float, float] | None:
    from restoration.choose.motion import estimate_motion  # SciPy is slow to import.

    found = estimate_motion(observed)
    if found is None:
        warn("no straight motion blur was found, so the image is only denoised; give the PSF if you know it")
    return found


@torch.no_grad()
def settle(parts: list[Tensor], request: Request, whole: bool = True) -> Choices:
    """`parts` holds the whole image, or else crops of it; then the request must have its bounds."""
    observed = parts[most_telling(parts)]
    bounds = request.box or data_bounds(observed, request)
    if request.drops_impulses:
        observed = without_impulses(observed)
    found = None if isinstance(request.psf, Psf) else _find_motion(observed)
    choices = Choices(
        psf=request.psf if isinstance(request.psf, Psf) else motion_psf(found),
        motion=found,
        bounds=(float(bounds[0]), float(bounds[1])),
        noise=request.noise,
        regularizer=request.regularizer,
        solver=request.solver,
        lam=0.0 if request.finds_lam else float(request.lam),
    )
    check_solver(choices.solver, choices.model(request, observed))
    return _with_weight(observed, choices, request, whole) if request.finds_lam else choices


def _with_weight(observed: Tensor, choices: Choices, request: Request, whole: bool) -> Choices:
    hold_out = HoldOut(observed, choices.model(request, observed))
    lam, start = hold_out.choose_weight()
    has_budget = request.max_iter is not None or request.tol is not None
    if has_budget or not whole:
        return replace(choices, lam=lam)  # A given budget asks for that solver's own iterations, from the usual start.
    if request.drops_impulses and choices.solver == "osga" and (stop_at := hold_out.choose_iterations(lam)):
        return replace(choices, lam=lam, stop_at=stop_at)
    return replace(choices, lam=lam, start=start)
