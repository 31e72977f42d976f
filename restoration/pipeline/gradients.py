"""`differentiable=True`: the usual solve of each image, with its result tied to the caller's tensors."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from restoration.arrays.layout import Layout, as_tracked, needs_gradients
from restoration.choose.plan import Plan
from restoration.choose.settle import settle
from restoration.errors import InputError
from restoration.model.autograd import Linear, blurred_by
from restoration.model.problem import Problem
from restoration.options import Unnamed, is_auto
from restoration.pipeline.batch import restore_array
from restoration.pipeline.image import Callback, solve_plan
from restoration.psf.kernel import ChannelPsfs
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers.sensitivity import USUAL_TOL, Ingredients, check_differentiable, with_gradients


class Leaves(NamedTuple):
    """The arguments as the caller gave them. The lists have one entry, or one for each image."""

    psfs: list[Any]
    lams: list[Any]
    bounds: Any


def _check(y: Any, request: Request, leaves: Leaves) -> None:
    if not isinstance(y, Tensor):
        raise InputError("differentiable=True needs the image as a tensor")
    if not request.states_model:
        raise InputError(
            "differentiable=True needs a stated model: use deblur, with no noise, regularizer or gamma 'auto'"
        )
    check_differentiable(request.regularizer)
    others = {"gamma": request.gamma, "offset": request.offset, "region": request.region}
    if given := [name for name, value in others.items() if value is not None] + ["amount"] * (request.amount != 1):
        raise InputError(f"differentiable=True takes no {given[0]}; apply it with torch operations yourself")
    if any(needs_gradients(psf) and not isinstance(psf, Tensor) for psf in leaves.psfs):
        raise InputError("gradients reach a PSF only if it is one tensor: not a field, nor a list of its rows")


def _predictor(problem: Problem, psf: Any) -> Any:
    assert problem.model is not None
    if needs_gradients(psf):
        return partial(blurred_by, psf=psf, margins=problem.model.psf.margins, boundary=problem.model.boundary)
    return lambda x: Linear.apply(x, problem.predict, problem.back_project)


def restore_with_gradients(
    y: Any, layout: Layout, request: Request, mask: Any, callback: Callback | None, leaves: Leaves
) -> Restoration:
    _check(y, request, leaves)
    images = layout.split(as_tracked(y)) if needs_gradients(y, *leaves) else None
    if request.runs_until_settled:
        request = replace(request, tol=USUAL_TOL)
    if isinstance(request.solver, Unnamed) or is_auto(request.solver):
        is_plain = request.boundary != "reflect" and not getattr(request.psf, "varies", False)
        request = replace(request, solver="auto" if is_plain or request.regularizer in ("l1", "l2") else "primal-dual")
    stride = request.psf.stride if isinstance(request.psf, ChannelPsfs) else 1
    pictures: list[Tensor] = []

    def restore_one(image: Tensor, own: Request, watch: Callback | None, _: Plan | None) -> tuple[Plan, Restoration]:
        plan, index = settle(image, own), len(pictures)
        result, run = solve_plan(image, own, plan, watch)
        if images is not None:
            problem = run.solver.problem
            problem.observed = problem.observed.clone()  # The batch's own image is about to be overwritten.
            bounds = leaves.bounds if isinstance(leaves.bounds, list | tuple | Tensor) else (None, None)
            with torch.enable_grad():
                observed = images[index].to(problem.observed.dtype)
                predict = _predictor(problem, leaves.psfs[index // stride % len(leaves.psfs)])
                given = Ingredients(predict, observed, leaves.lams[index % len(leaves.lams)], (bounds[0], bounds[1]))
                pictures.append(problem.picture(with_gradients(run.solver, given)).to(image.dtype))
        return plan, result

    result = restore_array(y, layout, request, mask, callback, restore_one)
    if not pictures:
        return result
    tied = layout.join(torch.stack(pictures))
    return replace(result, image=result.image + (tied - tied.detach()))
