"""Each image's choices as the JSON of a job's record, and back."""

from typing import Any

from restoration.choose.choices import Choices
from restoration.choose.settle import motion_psf
from restoration.psf.kernel import Psf
from restoration.request import Request


def to_record(choices: list[Choices]) -> dict[str, Any]:
    return {name: [getattr(one, name) for one in choices] for name in ("bounds", "lam", "motion")}


def from_record(settled: dict[str, Any], request: Request) -> list[Choices]:
    return [
        Choices(
            psf=request.psf if isinstance(request.psf, Psf) else motion_psf(motion),
            motion=motion,
            bounds=tuple(bounds),
            noise=request.noise,
            regularizer=request.regularizer,
            solver=request.solver,
            lam=lam,
        )
        for bounds, lam, motion in zip(settled["bounds"], settled["lam"], settled["motion"], strict=True)
    ]
