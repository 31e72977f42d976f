"""Each image's choices as the JSON of a job's record, and back."""

from dataclasses import fields
from typing import Any

import numpy as np

from restoration.choose.plan import Choices
from restoration.jobs.job import Job
from restoration.psf.kernel import Psf, Unknown, make_psf, no_blur
from restoration.psf.shapes import motion

_PLAIN_FIELDS = [field.name for field in fields(Choices) if field.name not in ("psf", "start", "stop_at")]


def to_record(choices: list[Choices]) -> dict[str, Any]:
    """Images that share a PSF name it by its place in one list."""
    psfs, places = [], []
    for psf in (one.psf for one in choices):
        stored = {"weights": psf.weights.tolist(), "centre": list(psf.centre), "rank": psf.rank}
        psfs += [stored] * (stored not in psfs)
        places.append(psfs.index(stored))
    images = [{name: getattr(one, name) for name in _PLAIN_FIELDS} for one in choices]
    return {"psfs": psfs, "images": [image | {"psf": place} for image, place in zip(images, places, strict=True)]}


def from_record(settled: dict[str, Any], job: Job) -> list[Choices]:
    if "images" not in settled:
        return _from_version_1(settled, job)
    psfs = [Psf(np.array(psf["weights"]), tuple(psf["centre"]), psf["rank"]) for psf in settled["psfs"]]
    return [
        Choices(**image | {"psf": psfs[image["psf"]], "bounds": tuple(image["bounds"])}) for image in settled["images"]
    ]


def _from_version_1(settled: dict[str, Any], job: Job) -> list[Choices]:
    """It has only the box, λ and the motion. Its finished tiles used the PSF as it was given, so the rest must too."""
    request, given = job.bare_request(), job.psf.as_volume or job.psf.each[0]
    assert isinstance(given, Psf | Unknown)
    return [
        Choices(
            psf=given if isinstance(given, Psf) else no_blur(2) if found is None else make_psf(motion(*found)),
            motion=found,
            bounds=tuple(bounds),
            noise=request.noise,
            regularizer=request.regularizer,
            solver=str(request.solver),
            lam=lam,
        )
        for bounds, lam, found in zip(settled["bounds"], settled["lam"], settled["motion"], strict=True)
    ]
