"""One restoration of one photo: its progress, and its outcome as a finished file on the disk."""

import itertools
import threading
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from restoration import progress
from restoration.arrays.layout import as_float
from restoration.errors import describe
from restoration.formats.writing import check_format
from restoration.jobs.merged.files import solve_merge
from restoration.jobs.one.whole import solve_whole, write_whole
from restoration.jobs.outputs.names import default_output, merged_output
from restoration.jobs.outputs.sheet import field_mosaic
from restoration.pipeline.batch import with_amount
from restoration.result import Restoration
from restoration.view.choices import WHOLE_PHOTO, Box, fitted_blurs
from restoration.view.display import Encoded, Part, as_image, displayed
from restoration.view.notes import collected_notes
from restoration.view.photo import Original, Photo
from restoration.view.previews import PREVIEWING, automatic_preview
from restoration.view.scratch import Scratch

_LARGE = 1500**2  # A photo with more pixels than this gets a preview first.
_FIGURE_PIXELS = 240**2
_NUMBERS = itertools.count(1)


@dataclass(frozen=True)
class Outcome:
    """What is kept of a finished restoration. It is small, since the pixels are in the file."""

    file: Path
    scratch: Scratch  # The temporary folder that holds the file.
    findings: str
    changed: bool
    expected_gain: float | None
    confidence: float | None  # The mean of the confidence map.
    figures: dict[str, Encoded]  # Small pictures of the "blur" and, if there is one, of the "confidence" map.
    fits: dict[str, dict[str, float]]  # For each type of blur, the choices that come nearest to the PSF.
    series: int | None = None  # Which image of the original it is, if that holds several.
    reference: int = 0  # The index of the original that the result lines up with.


class _Solved(NamedTuple):
    """A full result, with the photo that it lines up with."""

    photo: Photo
    result: Restoration

    def with_amount(self, amount: float) -> "_Solved":
        """Return the result for that amount of the change, without a solve."""
        source, request = self.photo.source, replace(self.photo.request, amount=amount)
        observed, mask = as_float(self.photo.pixels()).numpy(), source.read_mask(source.whole)
        return _Solved(replace(self.photo, request=request), with_amount(observed, mask, self.result, amount))


class _Watcher(progress.Watcher):
    """A watcher that also holds the work up while a slider's preview needs the processor."""

    def check(self) -> None:
        with PREVIEWING:
            super().check()


class Run:
    """A restoration that is waiting, running or over. One thread executes it, and any other may read or cancel it."""

    def __init__(self, originals: tuple[Original, ...], options: dict[str, Any], private_folder: Path) -> None:
        """`options` are those of `restore`. Several originals are merged."""
        self.originals, self.options, self._private_folder = originals, options, private_folder
        self.number = next(_NUMBERS)  # It tells the page when its pictures are out of date.
        self.watcher = _Watcher()
        self.is_started, self.over = False, threading.Event()
        self.preview: Encoded | None = None
        self.outcome: Outcome | None = None
        self.error: str | None = None
        self.notes: list[str] = []
        self._visible: Box | None = None
        self._solved: _Solved | None = None

    @property
    def status(self) -> str:
        """One of "waiting", "running", "cancelled", "failed", "unchanged", "restored" and "merged"."""
        if self.outcome is not None:
            return "unchanged" if not self.outcome.changed else "merged" if len(self.originals) > 1 else "restored"
        if self.error is not None:
            return "failed"
        return "cancelled" if self.watcher.is_cancelled else "running" if self.is_started else "waiting"

    def cancel(self) -> None:
        """Ask the restoration to stop, or never to start, without waiting for it."""
        self.watcher.is_cancelled = True

    def set_visible(self, box: Box | None) -> None:
        """Take note of the part that a tab shows, or None. Only a photo in view keeps its full result in memory."""
        self._visible = box
        if box is None:
            self._solved = None

    def with_amount(self, amount: float) -> "Run":
        """Return a run for that amount of the change. It is over already if this one's result is still in memory."""
        weakened = Run(self.originals, self.options | {"amount": amount}, self._private_folder)
        if (full := self._solved) is not None:
            weakened.execute(full)
        return weakened

    def execute(self, full: _Solved | None = None) -> None:
        """Do the work, and leave its outcome or its error. `full` is the result for an amount of 1, if it is known."""
        self.is_started = True
        try:
            with progress.heard_by(self.watcher), collected_notes() as notes:
                self.watcher.check()
                outcome = self._restore(full)
            self.notes, self.outcome = list(dict.fromkeys(notes)), outcome
        except progress.Cancelled:
            pass
        except Exception as error:  # The page shows the message, and goes on with the other photos.
            self.error = describe(error)
        self.preview = None
        self.over.set()

    def _restore(self, full: _Solved | None) -> Outcome:
        paths, scratch = [original.path for original in self.originals], Scratch(self._private_folder)
        file = scratch.path / (merged_output if len(paths) > 1 else default_output)(paths[0]).name
        photo, result = solved = self._solve(paths, file) if full is None else full.with_amount(self.options["amount"])
        write_whole(file, replace(photo.job, output=file), photo.source, photo.request, result)
        self._solved = solved
        self.set_visible(self._visible)
        series = photo.job.series if len(paths) == 1 else None
        return replace(_outcome(result, file, scratch), series=series, reference=paths.index(photo.job.path))

    def _solve(self, paths: list[Path], file: Path) -> _Solved:
        """Restore one photo, or merge several, for an output of that name."""
        photo = Photo.open(paths[0], **self.options)
        job = replace(photo.job, output=file)
        if len(paths) > 1:
            merged = solve_merge(job, paths)
            return _Solved(Photo(merged.job, merged.source, merged.request), merged.result)
        check_format(file, photo.source.picture)
        self._make_preview(*photo.source.layout.volume[1:])
        return _Solved(photo, solve_whole(job, photo.source, photo.request, as_float(photo.pixels())))

    def _make_preview(self, height: int, width: int) -> None:
        """Make a preview if a tab waits for a blind restoration of a large area. A given blur has its own preview."""
        visible, options = self._visible, dict(self.options)
        regions: list[Box] = options.pop("region", [])
        area = sum(region.area for region in regions) or height * width
        if visible is not None and area > _LARGE and "psf" not in options:
            box = max(regions, key=lambda region: region.area, default=visible)
            with collected_notes():  # Its warnings are about the reduced picture, so they are dropped.
                self.preview = automatic_preview(displayed(self.originals[0].path), box, **options)


def _outcome(result: Restoration, file: Path, scratch: Scratch) -> Outcome:
    psf, varying = (one[0] if isinstance(one, list) else one for one in (result.psf, result.field))
    maps = {"blur": field_mosaic(psf[None, None] if varying is None else varying.psfs)} if psf.size > 1 else {}
    if result.confidence is not None:
        maps["confidence"] = result.confidence.reshape(result.confidence.shape[-2:])
    figures = {name: Part.of(as_image(one[..., None]), WHOLE_PHOTO, _FIGURE_PIXELS) for name, one in maps.items()}
    return Outcome(
        file=file,
        scratch=scratch,
        findings=result.findings or "Removed the blur that you gave." * (psf.size > 1),
        changed=result.changed,
        expected_gain=result.expected_gain,
        confidence=None if result.confidence is None else float(result.confidence.mean()),
        figures={name: part.encoded() for name, part in figures.items()},
        fits=fitted_blurs(psf) if psf.size > 1 else {},
    )
