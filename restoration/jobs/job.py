"""Everything that is asked of one input file, in a form that can be sent to a worker."""

import hashlib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from restoration.jobs.journal import stamp
from restoration.jobs.source import Source
from restoration.pipeline.batch import with_type_bounds
from restoration.request import Request


@dataclass(frozen=True)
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
        psf = self.request.psf
        settings = {field.name: getattr(self.request, field.name) for field in fields(Request)}
        del settings["backend"]
        if psf is not None:
            layout = repr((psf.weights.shape, psf.centre, psf.rank)).encode()
            settings["psf"] = hashlib.sha256(layout + psf.weights.astype("<f4").tobytes()).hexdigest()[:32]
        files = {"input": stamp(self.path), "mask": self.mask and stamp(self.mask)}
        return {**settings, **files, "channel_axis": self.channel_axis, "tile": self.tile}
