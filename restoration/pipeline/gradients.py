"""`deblur` with `differentiable=True`: solves each image as usual, and ties the result to the caller's tensors."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from restoration.arrays.layout import Layout, as_tracked, needs_gradients
from restoration.choose.plan import Plan
from restoration.choose.planning import make_plan
from restoration.errors import InputError
from restoration.model.autograd import Linear, blurred_by
from restoration.model.problem import Problem
from restoration.pipeline.batch import restore_array
from restoration.pipeline.image import solve_plan
from restoration.psf.kernel import ChannelPsfs
from restoration.request import Request
from restoration.result import Callback, Restoration
from restoration.solvers.sensitivity import Ingredients, with_gradients


class Leaves(NamedTuple):
    """The arguments as the caller gave them. The lists have one entry, or one for each image."""

    psfs: list[Any]
    lams: list[Any]
    bounds: Any


def _check(y: Any, leaves: Leaves) -> None:
    if not isinstance(y, Tensor):
        raise InputError("differentiable=True needs the image as a tensor")
    if any(needs_gradients(psf) and not isinstance(psf, Tensor) for psf in leaves.psfs):
        raise InputError("gradients reach a PSF only if it is one tensor: not a field, nor a list of its rows")


def _predictor(problem: Problem, psf: Any) -> Any:
    """Return the blur as a function that autograd can differentiate, by the PSF too if that needs gradients."""
    assert problem.model is not None
    if needs_gradients(psf):
        return partial(blurred_by, psf=psf, margins=problem.model.psf.margins, boundary=problem.model.boundary)
    return lambda x: Linear.apply(x, problem.predict, problem.back_project)


def restore_with_gradients(
    y: Any, layout: Layout, request: Request, mask: Any, callback: Callback | None, leaves: Leaves
) -> Restoration:
    """Restore every image in y, and return a result whose image has the derivatives of the minimiser."""
    _check(y, leaves)
    images = layout.split(as_tracked(y)) if needs_gradients(y, *leaves) else None
    stride = request.psf.stride if isinstance(request.psf, ChannelPsfs) else 1
    pictures: list[Tensor] = []

    def restore_one(image: Tensor, own: Request, watch: Callback | None, _: Plan | None) -> tuple[Plan, Restoration]:
        plan, index = make_plan(image, own), len(pictures)
        result, run = solve_plan(image.clone(), own, plan, watch)
        if images is not None:
            problem = run.solver.problem
            bounds = leaves.bounds if isinstance(leaves.bounds, list | tuple | Tensor) else (None, None)
            with torch.enable_grad():
                observed = images[index].to(problem.observed.dtype)
                # A pixel that the pipeline has masked or clipped has no influence on the result.
                observed = observed.where(observed == problem.observed, problem.observed)
                predict = _predictor(problem, leaves.psfs[index // stride % len(leaves.psfs)])
                given = Ingredients(predict, observed, leaves.lams[index % len(leaves.lams)], (bounds[0], bounds[1]))
                pictures.append(problem.picture(with_gradients(run.solver, given)).to(image.dtype))
        return plan, result

    result = restore_array(y, layout, request, mask, callback, restore_one)
    if not pictures:
        return result
    tied = layout.join(torch.stack(pictures))
    return replace(result, image=result.image + (tied - tied.detach()))
