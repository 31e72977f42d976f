"""The record of a run: all that is needed to describe it and to repeat it. docs/records.md describes the format.

A record never holds a path, or the name of a file, a user or a machine. One that is read is not trusted.
"""

import functools
import hashlib
import json
import math
import platform
from dataclasses import MISSING, dataclass, fields
from enum import Enum
from typing import Any

from osga_torch import Status
from restoration.arrays.layout import Layout
from restoration.arrays.region import Region
from restoration.choose.plan import Plan
from restoration.errors import InputError
from restoration.formats.records import MOST_BYTES
from restoration.options import Options, is_auto
from restoration.provenance.checks import Figures
from restoration.provenance.codec import MALFORMED, Json, UnknownName, decoded, encoded
from restoration.psf.kernel import LeftAlone, Psf, Unknown
from restoration.psf.optics import Optics
from restoration.request import Request, Subject

FORMAT, VERSION = "osga-record", 1
_PACKAGES = ("osga-torch", "torch", "numpy", "scipy", "numba")
_MOST_DIMENSIONS = 32


@dataclass(frozen=True)
class Saving:
    """The settings of a file's job that affect its pixels."""

    dtype: str | None = None  # The output's type, if the user chose it.
    tile: int | None = None  # The side of the tiles, if there were any.


class MergeMethod(Enum):
    """How several frames were made into one image. docs/merging.md describes each."""

    JOINT = "joint"
    PHOTO_MEAN = "photo mean"
    MEASUREMENT_MEAN = "measurement mean"
    FOCUS = "focus"


@dataclass(frozen=True, kw_only=True)
class Merging:
    """What a merge did with its frames. The rest of its record describes the reference frame and the last solve."""

    method: MergeMethod
    frames: int  # The number that were given.
    reference: int
    used: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Record:
    """What was asked, of what kind of input, what was chosen, and what came of it."""

    software: dict[str, str]  # The version of each package.
    layout: Layout
    subject: Subject
    options: dict[str, Any]  # The fields of `Options`, but for the region.
    region: Region | None
    lams: tuple[Any, ...]  # As in `Request`.
    estimated_psf: Unknown | None  # What was asked for, if the PSF was not given.
    plans: tuple[Plan, ...]  # Images that share a plan, as the frames of a movie do, have one entry.
    plan_of_image: tuple[int, ...]
    saving: Saving
    n_iter: int
    status: Status
    figures: tuple[Figures, ...]  # For each image.
    merging: Merging | None = None

    @classmethod
    def of(cls, layout: Layout, request: Request, plans: list[Plan], **outcome: Any) -> "Record":
        """Return the record of a run with one plan for each image. `outcome` holds the fields from `saving` on."""
        distinct, plan_of_image = numbered(plans)
        return cls(
            software=_versions(),
            layout=layout,
            subject=request.subject,
            options=_plain_options(request),
            region=request.region,
            lams=tuple(lam if is_auto(lam) else float(lam) for lam in request.lams),
            estimated_psf=request.psf if isinstance(request.psf, Unknown) else None,
            plans=distinct,
            plan_of_image=plan_of_image,
            **outcome,
        )

    @property
    def each_plan(self) -> list[Plan]:
        """The plan of each image of the batch."""
        return [self.plans[number] for number in self.plan_of_image]

    @functools.cached_property
    def checksum(self) -> str:
        """A digest of all that the record holds."""
        return str(self.to_json()["checksum"])

    def to_json(self) -> Json:
        """Return the record in JSON's types."""
        body, arrays = encoded(self)
        content = {"format": FORMAT, "version": VERSION, **body, "arrays": arrays}
        return content | {"checksum": _checksum(content)}

    @classmethod
    def from_json(cls, stored: Any, name: str = "the record") -> "Record":
        """Return the record that `to_json` stored, or raise an `InputError` that calls it `name` and says why not."""
        if not isinstance(stored, dict) or stored.get("format", FORMAT) != FORMAT:
            raise InputError(f"{name} is not the record of a restoration")
        if type(version := stored.get("version")) is int and version > VERSION:
            raise InputError(
                f"{name} is from a later version: it has format version {version}, and this release reads up to "
                f"{VERSION}; upgrade osga-torch"
            )
        own = [field.name for field in fields(cls) if field.name in stored or field.default is MISSING]
        if missing := [key for key in ("format", "version", *own, "arrays", "checksum") if key not in stored]:
            raise InputError(f"{name} is cut short or incomplete: it lacks {', '.join(missing)}")
        try:
            if _checksum({key: value for key, value in stored.items() if key != "checksum"}) != stored["checksum"]:
                raise ValueError("its checksum does not match. To change a setting, give that option as well")
            record: Record = decoded(cls, {key: stored[key] for key in own}, stored["arrays"])
            record._check_consistent()
        except UnknownName as error:
            raise InputError(
                f"{name} is from a later version: this release lacks {error}; upgrade osga-torch"
            ) from None
        except MALFORMED as error:
            raise InputError(f"{name} is cut short, damaged or edited: {error}") from None
        return record

    @classmethod
    def from_text(cls, text: bytes, name: str) -> "Record":
        """Return the record in a JSON text. That may also be the object that `--json` prints, which holds one."""
        if len(text) > MOST_BYTES:
            raise InputError(f"{name} is longer than the limit of {MOST_BYTES:,} bytes")
        try:
            stored = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is cut short or damaged: it is not complete JSON ({error})") from None
        return cls.from_json(stored.get("record", stored) if isinstance(stored, dict) else stored, name)

    def _check_consistent(self) -> None:
        """Raise one of `MALFORMED` unless the layout, the plans and the options agree with each other."""
        layout = self.layout
        axes = [*layout.spatial_axes, *([] if layout.channel_axis is None else [layout.channel_axis])]
        if len(layout.shape) > _MOST_DIMENSIONS or sorted(axes + layout.batch_axes) != [*range(len(layout.shape))]:
            raise ValueError("its axes do not suit its shape")
        images = math.prod(layout.shape[axis] for axis in layout.batch_axes)
        if not len(self.each_plan) == len(self.figures) == images or len(self.lams) not in (0, images):
            raise ValueError("it does not have one plan for each image")
        if any(plan.psf.rank != layout.rank for plan in self.plans):
            raise ValueError("its PSF does not suit its axes")
        if self.saving.tile is not None and self.saving.tile < 1:
            raise ValueError("its tiles have no size")
        if unknown := set(self.options) - {field.name for field in fields(Options)}:
            raise UnknownName(f"the option {min(unknown)[:40]!r}")
        Request(psf=self.plans[0].psf, lams=self.lams, **self.options)


def numbered(plans: list[Plan]) -> tuple[tuple[Plan, ...], tuple[int, ...]]:
    """Return the distinct plans of a batch, and for each image the index of its own."""
    distinct = {id(plan): plan for plan in plans}
    numbers = {identity: number for number, identity in enumerate(distinct)}
    return tuple(distinct.values()), tuple(numbers[id(plan)] for plan in plans)


def psf_spec(psf: Psf | Optics | Unknown, given: Any = None) -> str:
    """Return the text that a record keeps for a PSF that was parsed from `given`, which must not be a file's name."""
    if isinstance(psf, Optics):
        return psf.spec
    return "none" if isinstance(psf, LeftAlone) else given.strip() if isinstance(given, str) else ""


def _plain_options(request: Request) -> dict[str, Any]:
    """Return the request's options as Python's own numbers and lists, in whatever form the caller gave them."""
    options = {field.name: getattr(request, field.name) for field in fields(Options) if field.name != "region"}
    box, spacing = request.box, request.spacing
    return options | {
        "lam": request.lam if is_auto(request.lam) else float(request.lam),
        "bounds": "auto" if box is None else [float(end) if math.isfinite(end) else None for end in box],
        "spacing": None if spacing is None else [float(step) for step in spacing],
    }


@functools.cache
def _versions() -> dict[str, str]:
    from importlib import metadata  # It is slow to import.

    installed = {name: next(iter(metadata.distributions(name=name)), None) for name in _PACKAGES}
    return {name: one.version for name, one in installed.items() if one} | {"python": platform.python_version()}


def _checksum(content: Json) -> str:
    """Return a digest that does not depend on the order of keys, or on whether whole numbers have a decimal point."""
    canonical = json.loads(json.dumps(content), parse_int=float)
    return hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:32]
