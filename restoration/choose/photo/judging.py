"""Trying a plan on a photo, and what the judge makes of the results."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.crops import CACHED_ROWS, LARGE_PIXELS
from restoration.arrays.missing import any_missing
from restoration.arrays.regions import ramp
from restoration.choose.plan import Plan
from restoration.learned.judge import Judge, Verdict, shares_of
from restoration.learned.tiling import apply_judge
from restoration.learned.weights import trained
from restoration.request import Request
from restoration.solvers import solver_type
from restoration.solvers.loop import solve

LONG, _LONG_IF_LARGE = 34, 14  # Pixels.
_MENDING = 0.5  # All of it would cost a good result some detail.
_NEARLY_CLIPPED, _PALE = (0.9, 0.97), (0.6, 0.8)  # Over these the brightest channel, and the darkest, come to count.
_FAINT_TRUST = 0.15  # Below this the photo is left to the bit, so that a sharp background stays as it was.


def attempt(values: Tensor, plan: Plan, request: Request) -> tuple[Tensor, int]:
    """The picture, and the iterations that it took."""
    passage = plan.passage(values, request)
    problem = plan.problem(passage, request)
    with progress.unheard():
        run = solve(solver_type(plan.method.solver)(problem), request.max_iter)
    return plan.picture(run.solver.best, passage, problem), run.solver.n_iter


def judged_as_rival(values: Tensor, picture: Tensor, rival: Plan, white: float, backend: str, pixels: int) -> Verdict:
    """For a photo of so many pixels. A long blur is judged at half size, or its rings would lie too far apart."""
    shrink = 2 if rival.psf.length > (_LONG_IF_LARGE if pixels > LARGE_PIXELS else LONG) else 1
    verdict = judged(values, picture, white, backend, shrink, rival.method.assurance)
    if (leaning := rival.leaning(values)) is not None:
        verdict.trust.add_(leaning)
    return verdict


def judged(
    values: Tensor, picture: Tensor, white: float, backend: str, shrink: int = 1, assurance: float = 0.0
) -> Verdict:
    """`values` are the photo's, on [0, white]. Where they are missing, the picture is all that there is.

    With some `assurance`, the picture is not mended, and becomes the verdict's own.
    """
    photo = torch.where(values.isnan(), picture, values) if any_missing(values) else values
    judge = trained(Judge, values.device, backend)
    if shrink == 1:
        verdict = apply_judge(judge, photo, picture, white)
    else:
        small_photo, small = (functional.avg_pool2d(image, shrink, ceil_mode=True) for image in (photo, picture))
        verdict = apply_judge(judge, small_photo, small, white)
        change = verdict.mended.sub_(small)
        mended = picture if assurance else _enlarged(change, photo).add_(picture)
        verdict = Verdict(mended, _enlarged(verdict.trust, photo), verdict.gain)  # Of the gain only the mean is read.
    verdict = verdict._replace(mended=picture if assurance else verdict.mended.lerp_(picture, 1 - _MENDING))
    verdict.trust.add_(assurance)
    if len(photo) == 3:
        _keep_hues(verdict.mended, photo, white)
    return verdict


def _enlarged(small: Tensor, like: Tensor) -> Tensor:
    return functional.interpolate(small, like.shape[2:], mode="bilinear")


def _keep_hues(picture: Tensor, photo: Tensor, white: float) -> None:
    """Little holds a channel that is clipped, so it leaves coloured specks. Near white, only brightness changes."""
    for rows, given in zip(picture.split(CACHED_ROWS, 2), photo.split(CACHED_ROWS, 2), strict=True):
        if given.max() > _NEARLY_CLIPPED[0] * white:
            share = ramp(given.amax(0) / white, *_NEARLY_CLIPPED).mul_(ramp(given.amin(0) / white, *_PALE))
            rows.lerp_(given * (rows.sum(0) / given.sum(0).clamp_(min=_PALE[0] * white)), share)


def trusted_shares(verdicts: Sequence[Verdict]) -> Tensor:
    shares = shares_of([verdict.trust for verdict in verdicts])
    total = shares.sum(0)
    return shares.mul_(ramp(total, _FAINT_TRUST, 2 * _FAINT_TRUST))


def blended(values: Tensor, verdicts: Sequence[Verdict]) -> tuple[Tensor, Tensor]:
    """The picture, and how far its pixels come from the attempts."""
    shares, photo = trusted_shares(verdicts), values
    if any_missing(values):
        photo = torch.where(values.isnan(), verdicts[0].mended, values)
    picture = photo.clone()
    for share, verdict in zip(shares, verdicts, strict=True):
        picture.addcmul_(verdict.mended - photo, share)
    return picture, shares.sum(0).clamp_(0, 1)
