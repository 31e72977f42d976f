"""`like`: turning a record back into a request."""

import math
import os
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from restoration.choose.plan import Plan
from restoration.errors import InputError, warn
from restoration.formats.reading import read_record
from restoration.options import Options, is_auto
from restoration.provenance.account import Account
from restoration.provenance.codec import encoded
from restoration.provenance.record import Record
from restoration.psf.kernel import ChannelPsfs, Psf, Unknown, left_alone
from restoration.request import Request, Subject
from restoration.result import Restoration

# These options say only how a plan is carried out, so another value for one of them leaves the recorded plans in force.
_OUTSIDE_THE_PLAN = {"amount", "max_iter", "tol", "backend"}
_MISFIT = "the record does not fit the input: it was made for {}"
_SAME_SUM, _SAME_VOXEL = 1e-5, 1e-3  # Relative differences that rounding can cause.


def load_record(like: Any) -> Record:
    """Return the record that `like` stands for: `result.record`, an output that holds one, or a JSON file."""
    if isinstance(like, str | os.PathLike):
        return Record.from_text(read_record(Path(like)), f"the record in {os.fspath(like)}")
    if not isinstance(like, dict):
        raise InputError(f"like must be a result's record or the name of a file, not a {type(like).__name__}")
    return Record.from_json(like)


def recorded_options(record: Record) -> dict[str, Any]:
    """Return the options with which the recorded run was asked for."""
    return record.options | {"region": record.region}


def check_shape(record: Record, shape: tuple[int, ...]) -> None:
    """Raise `InputError` unless the record is for a single input of this shape."""
    if record.merging is not None:
        raise InputError("the record is that of a merge; to repeat it, give it to merge with the same frames")
    if shape != record.layout.shape:
        raise InputError(_MISFIT.format(f"an image of shape {record.layout.shape}, and this one has {shape}"))


def check_fits(record: Record, shape: tuple[int, ...], subject: Subject, channel_axis: int | None) -> None:
    """Raise `InputError` unless the record is for an input of this shape, with these facts and that axis."""
    check_shape(record, shape)
    own, misfit = record.subject, None
    are_named = own.axes and subject.axes and "Q" not in own.axes + subject.axes
    if are_named and own.axes != subject.axes:
        misfit = f"an image with the axes {own.axes}, and this one has {subject.axes}"
    elif channel_axis is not None and channel_axis % len(shape) != record.layout.channel_axis:
        misfit = f"an image whose channel axis is {record.layout.channel_axis}, and {channel_axis} is given"
    elif own.full_scale != subject.full_scale:
        misfit = f"{_kind_of_values(own)} values, and this image has {_kind_of_values(subject)} ones"
    elif not all(math.isclose(*pair, rel_tol=_SAME_VOXEL) for pair in zip(own.voxel, subject.voxel, strict=False)):
        misfit = f"voxels of {own.voxel} µm, and this image has {subject.voxel}"
    elif own.has_mask and not subject.has_mask:
        misfit = "an image with a mask, and none is given"
    if misfit:
        raise InputError(_MISFIT.format(misfit))


def _kind_of_values(subject: Subject) -> str:
    return f"unsigned {subject.full_scale.bit_length()}-bit" if subject.full_scale > 1 else "floating-point or unscaled"


def repeated_request(record: Record, given: dict[str, Any], subject: Subject) -> Request:
    """Return the request that repeats the recorded run on an input with these facts. The `given` options win.

    The recorded plans are followed, with any λ that is given. If another option changes the model, only the recorded
    options and PSFs are kept, and the rest is chosen anew.
    """
    if unknown := set(given) - {field.name for field in fields(Options)}:
        raise InputError(f"like cannot be combined with {min(unknown)}")
    facts: dict[str, Any] = {"has_mask": subject.has_mask, "was_restored": subject.was_restored}
    facts |= {"channel_names": subject.channel_names} if subject.channel_names else {}
    recorded = Request(psf=_psf(record), lams=record.lams, subject=record.subject, **recorded_options(record))
    request = replace(recorded.about(**facts), **given)
    changed = {name for name in given if encoded(getattr(request, name)) != encoded(getattr(recorded, name))}
    request = replace(request, lams=()) if "lam" in changed else request
    if "lam" in changed and not is_auto(request.lam):
        changed.remove("lam")
        record = replace(record, plans=tuple(_with_lam(plan, float(request.lam)) for plan in record.plans))
    return replace(request, like=record) if changed <= _OUTSIDE_THE_PLAN else request


def _psf(record: Record) -> Psf | ChannelPsfs | Unknown:
    """Return the PSF as the recorded request had it."""
    if record.estimated_psf is not None:
        return record.estimated_psf
    specs, plans = record.subject.psf_specs, record.each_plan
    psfs = [left_alone(plan.psf.rank) if "none" in specs and not plan.psf.is_blur else plan.psf for plan in plans]
    return ChannelPsfs(tuple(psfs), 1) if len(specs) > 1 else psfs[0]


def _with_lam(plan: Plan, lam: float) -> Plan:
    return replace(plan, components=tuple(_with_lam(one, lam) for one in plan.components)).with_method(lam=lam)


def with_account(result: Restoration, account: Account) -> Restoration:
    """Return a finished run's result with its account. If it followed a record, say so, and warn of any difference."""
    result, record = replace(result, fit=None, account=account), account.request.like
    if record is None:
        return result
    if account.saving.tile != record.saving.tile:
        warn("this run is not divided into tiles as the recorded one was, so its pixels may differ slightly")
    pairs = zip(account.input_sums, (image.input_sum for image in record.figures), strict=True)
    if any(abs(new - old) > _SAME_SUM * abs(old) for new, old in pairs):
        warn("the record was made from other pixels; the settings that were chosen for those are applied unchanged")
        return replace(result, findings="The settings of another image's record were applied.", expected_gain=None)
    return replace(result, findings=f"Repeated from the record. {result.findings}".strip())
