"""Everything that is asked of one input file, in a form that can be sent to a worker."""

import hashlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from restoration.jobs.journal import stamp
from restoration.jobs.source import Source
from restoration.pipeline.batch import with_type_bounds
from restoration.psf.kernel import Psf, Unknown
from restoration.request import Request

# Stored records and ledgers hold exactly these. A later option joins an identity only when it is set,
# so that a job from before the option existed still looks like itself.
_ALWAYS_STORED = ("lam", "noise", "loss", "regularizer", "boundary", "bounds", "spacing", "solver", "max_iter", "tol")


@dataclass(frozen=True, kw_only=True)
class Job:
    path: Path
    output: Path
    request: Request
    mask: Path | None = None
    channel_axis: int | None = None
    device: str = "auto"
    tile: int | None = None
    force: bool = False

    def open(self) -> tuple[Source, Request]:
        """The input, and the request with what the file itself says filled in."""
        source = Source.open(self.path, self.request.rank, self.channel_axis, self.mask)
        request = with_type_bounds(self.request, source.picture.pixels.dtype)
        return source, replace(request, spacing=request.spacing or source.spacing())

    def identity(self) -> dict[str, Any]:
        """What decides the result, as JSON values. A job resumes, or is skipped, only if all of it is the same."""
        settings = {name: getattr(self.request, name) for name in _ALWAYS_STORED}
        files = {"input": stamp(self.path), "mask": self.mask and stamp(self.mask)}
        layout = {"channel_axis": self.channel_axis, "tile": self.tile}
        return {"psf": _psf_identity(self.request.psf), **settings, **files, **layout}


def _psf_identity(psf: Psf | Unknown) -> str | None:
    if not isinstance(psf, Psf):
        return None  # As version 1 stores motion:auto.
    layout = repr((psf.weights.shape, psf.centre, psf.rank)).encode()
    return hashlib.sha256(layout + psf.weights.astype("<f4").tobytes()).hexdigest()[:32]
