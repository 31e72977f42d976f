"""Converts the plans of a tiled job to the JSON of its record and back, and reads the records of earlier versions."""

from dataclasses import asdict
from pkgutil import resolve_name
from typing import Any

import numpy as np

from restoration.choose.plan import Action, Method, Plan
from restoration.choose.sensor import Sensor
from restoration.jobs.job import Job
from restoration.learned.denoising import Denoising
from restoration.psf.field import Field
from restoration.psf.given import make_psf
from restoration.psf.kernel import Psf, Unknown, no_blur
from restoration.psf.shapes import motion
from restoration.steps import STEPS
from restoration.steps.base import Step

_Json = dict[str, Any]
# These keys were released under the code's former names, and stay as they are.
_COMPONENTS = "rivals"  # It holds null for SOLVE, the components for FUSE, and otherwise an empty list.
_METHOD_KEYS = {name: name for name in Method._fields} | {"logit_bias": "assurance"}


def to_record(plans: list[Plan]) -> _Json:
    """Return the plans as JSON values. Each PSF is stored once, and plans refer to it by its index."""
    psfs: list[_Json] = []

    def stored(plan: Plan) -> _Json:
        if (psf := _stored_psf(plan.psf)) not in psfs:
            psfs.append(psf)
        return {
            "psf": psfs.index(psf),
            "bounds": plan.bounds,
            "sensor": plan.sensor._asdict(),
            "method": {_METHOD_KEYS[name]: value for name, value in plan.method._asdict().items()},
            "steps": [[_name(step), asdict(step)] for step in plan.steps],
            _COMPONENTS: None if plan.action is Action.SOLVE else [*map(stored, plan.components)],
            "trust": plan.trust,
            "expected_gain": plan.expected_gain,
            "motion": plan.motion,
            "findings": plan.findings,
            "kind": plan.kind,
            "denoising": plan.denoising and plan.denoising._asdict(),
        }

    return {"plans": [*map(stored, plans)], "psfs": psfs}


def _name(step: Step) -> str:
    return next(name for name, home in STEPS.items() if resolve_name(home) is type(step))


def _stored_psf(psf: Psf) -> _Json:
    stored = {"weights": psf.weights.tolist(), "centre": list(psf.centre), "rank": psf.rank, "error": psf.error}
    stored["is_estimated"] = psf.is_estimated
    return stored | {"nodes": psf.nodes.tolist(), "spans": psf.spans} if isinstance(psf, Field) else stored


def _psf(stored: _Json) -> Psf:
    common = np.array(stored["weights"]), tuple(stored["centre"]), stored["rank"]
    error = stored.get("error", 0.0)  # A record without it treated every PSF as given, so its other tiles must too.
    origin = {"error": error, "is_estimated": stored.get("is_estimated", error > 0)}
    if "nodes" in stored:
        return Field(*common, **origin, nodes=np.array(stored["nodes"]), spans=stored["spans"])
    return Psf(*common, **origin)


def from_record(settled: _Json, job: Job) -> list[Plan]:
    """Return the plan of each image, from the part of a record of any version that `to_record` corresponds to."""
    if "psfs" not in settled:
        return _from_version_1(settled, job)
    psfs = [*map(_psf, settled["psfs"])]

    def plan(stored: _Json) -> Plan:
        components, method = stored[_COMPONENTS], stored["method"]
        denoising = Denoising(**stored["denoising"]) if stored.get("denoising") else None
        without_solve = Action.DENOISE if denoising else Action.COPY
        return Plan(
            action=Action.SOLVE if components is None else Action.FUSE if components else without_solve,
            denoising=denoising,
            components=tuple(map(plan, components or ())),
            psf=psfs[stored["psf"]],
            bounds=tuple(stored["bounds"]),
            sensor=Sensor(**stored["sensor"]),
            method=Method(**{name: method[key] for name, key in _METHOD_KEYS.items() if key in method}),
            steps=tuple(resolve_name(STEPS[name])(**fields) for name, fields in stored["steps"]),
            trust=stored.get("trust"),
            expected_gain=stored.get("expected_gain"),
            motion=stored["motion"] and tuple(stored["motion"]),
            findings=tuple(stored["findings"]),
            kind=stored.get("kind"),
        )

    return [*map(plan, settled.get("plans") or (_from_version_2(image, job) for image in settled["images"]))]


def _from_version_2(image: _Json, job: Job) -> _Json:
    """Convert an image's entry of version 2, which is one flat list of choices with a flag for each step."""
    flags = {
        "impulses": image["noise"] == "salt-pepper" and job.bare_request().loss is None,
        "defects": image["drops_defects"],
        "streaks": image["drops_streaks"],
    }
    return image | {
        "sensor": {name: image[name] for name in ("noise", "offset", "gamma", "white")},
        "method": {
            name: image[name] for name in ("regularizer", "solver", "lam", "sigma", "contrast", "outside_credit")
        },
        "steps": [(name, {}) for name, is_set in flags.items() if is_set],
        _COMPONENTS: [] if image["leaves_as_is"] else None,
    }


def _from_version_1(settled: _Json, job: Job) -> list[Plan]:
    """Return the plans of a record of version 1, which holds only the box, λ and the motion.

    Its finished tiles used the PSF as it was given, so the remaining ones must too.
    """
    request, given = job.bare_request(), job.psf.as_volume or job.psf.each[0]
    assert isinstance(given, Psf | Unknown)
    return [
        Plan(
            psf=given if isinstance(given, Psf) else no_blur(2) if found is None else make_psf(motion(*found)),
            bounds=tuple(bounds),
            sensor=Sensor(request.noise),
            method=Method(request.regularizer, request.known_solver or "admm", lam),
            steps=(resolve_name(STEPS["impulses"])(),) * request.drops_impulses,
            motion=found,
        )
        for bounds, lam, found in zip(settled["bounds"], settled["lam"], settled["motion"], strict=True)
    ]
