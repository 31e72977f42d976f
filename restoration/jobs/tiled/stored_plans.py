"""Converts the plans of a tiled job to the JSON of its record and back, and reads the records of earlier versions."""

from pkgutil import resolve_name

import numpy as np

from restoration.choose.plan import Action, Method, Plan
from restoration.choose.sensor import Sensor
from restoration.jobs.job import Job
from restoration.provenance.codec import Json, decoded, encoded
from restoration.provenance.record import numbered
from restoration.psf.field import Field
from restoration.psf.given import make_psf
from restoration.psf.kernel import Psf, Unknown, no_blur
from restoration.psf.shapes import motion
from restoration.steps import STEPS


def to_record(plans: list[Plan]) -> Json:
    """Return the plan of each image as JSON values, in the form that the record of a run has too."""
    (distinct, plan_of_image), arrays = encoded(numbered(plans))
    return {"plans": distinct, "plan_of_image": plan_of_image, "arrays": arrays}


def from_record(settled: Json, job: Job) -> list[Plan]:
    """Return the plan of each image, from the part of a record of any version that `to_record` corresponds to."""
    if "arrays" in settled:
        distinct = decoded(tuple[Plan, ...], settled["plans"], settled["arrays"])
        return [distinct[number] for number in settled["plan_of_image"]]
    if "psfs" not in settled:
        return _from_version_1(settled, job)
    psfs = [*map(_listed_psf, settled["psfs"])]
    plans = settled.get("plans") or [_from_version_2(image, job) for image in settled["images"]]
    return [_from_version_3(plan, psfs) for plan in plans]


def _listed_psf(stored: Json) -> Psf:
    """Return a PSF of version 2 or 3, whose weights are nested lists."""
    common = np.array(stored["weights"]), tuple(stored["centre"]), stored["rank"]
    error = stored.get("error", 0.0)  # A record without it treated every PSF as given, so its other tiles must too.
    if "nodes" in stored:
        return Field(
            *common, error=error, is_estimated=error > 0, nodes=np.array(stored["nodes"]), spans=stored["spans"]
        )
    return Psf(*common, error=error, is_estimated=error > 0)


def _from_version_3(stored: Json, psfs: list[Psf]) -> Plan:
    """Return a plan of version 3. Its "rivals" are null to solve, empty to copy, and otherwise to be fused."""
    components = stored["rivals"]
    method = {"logit_bias" if key == "assurance" else key: value for key, value in stored["method"].items()}
    method.pop("noise_reach", None)  # It only steered the choice of λ, which is stored itself.
    return Plan(
        action=Action.SOLVE if components is None else Action.FUSE if components else Action.COPY,
        components=tuple(_from_version_3(component, psfs) for component in components or ()),
        psf=psfs[stored["psf"]],
        bounds=tuple(stored["bounds"]),
        sensor=Sensor(**stored["sensor"]),
        method=Method(**method),
        steps=tuple(resolve_name(STEPS[name])(**fields) for name, fields in stored["steps"]),
        trust=stored.get("trust"),
        motion=stored["motion"] and tuple(stored["motion"]),
        findings=tuple(stored["findings"]),
    )


def _from_version_2(image: Json, job: Job) -> Json:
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
        "rivals": [] if image["leaves_as_is"] else None,
    }


def _from_version_1(settled: Json, job: Job) -> list[Plan]:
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
