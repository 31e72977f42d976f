"""The state of one tab of the page: its photo, and the restoration that is running or has finished.

It restores and saves with the command's own functions, so the two give the same file.
"""

import contextlib
import shlex
import shutil
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch

from restoration import progress
from restoration.api import restore
from restoration.errors import InputError, describe, printable
from restoration.formats.writing import check_format
from restoration.jobs.job import Job
from restoration.jobs.one.whole import solve_whole, write_whole
from restoration.jobs.outputs.sheet import field_mosaic
from restoration.pipeline.extent import by_amount
from restoration.result import Restoration
from restoration.view.notes import collected_notes
from restoration.view.photo import Box, Photo, as_png, reduced
from restoration.view.uploads import receive

_LARGE = 1500**2  # A photo with more pixels than this gets a preview first.
_PREVIEW_PIXELS, _SCREEN_PIXELS, _THUMBNAIL_PIXELS = 420**2, 1800**2, 400**2
_USUAL_NOISE_REDUCTION = (1.0, 1.0)
_SOLVING = threading.Lock()  # Tabs take turns, because one restoration may need all the cores and most of the memory.


@dataclass
class _Run:
    """One press of Restore: its settings, and what the thread that does the work has reported so far."""

    region: Box | None
    noise_reduction: tuple[float, float]
    watcher: progress.Watcher = field(default_factory=progress.Watcher)
    preview: tuple[Box, np.ndarray] | None = None
    result: Restoration | None = None
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    is_over: bool = False

    @property
    def noise_options(self) -> dict[str, Any]:
        """The option of `restore` for the noise sliders, if they have been moved."""
        return {} if self.noise_reduction == _USUAL_NOISE_REDUCTION else {"noise_reduction": self.noise_reduction}

    def job(self, photo: Photo) -> Job:
        return replace(photo.job, options=photo.job.options | self.noise_options | {"region": self.region})


class Session:
    """One tab. The server's threads may call any method at any time."""

    def __init__(self, folder: Path, photo: Photo | None = None) -> None:
        """`folder` is a private one for temporary files, and `photo` is the one to show first."""
        self._folder, self._photo, self._lock = folder, photo, threading.RLock()
        self._upload: Path | None = None
        self._run: _Run | None = None
        self._thread: threading.Thread | None = None
        self._opened = self._started = 0  # These counts tell the page when its pictures are out of date.

    def open(self, path: Path, name: str) -> None:
        """Show another photo. If it cannot be opened, the present one stays."""
        photo = Photo.open(path, name)
        with self._lock:
            self.close()
            self._photo, self._run, self._opened = photo, None, self._opened + 1

    def upload(self, stream: IO[bytes], name: str) -> None:
        """Store a file that was dropped on the page, and show it."""
        path = receive(stream, name, self._folder)
        with self._lock:
            try:
                self.open(path, name)
            except BaseException:
                shutil.rmtree(path.parent, ignore_errors=True)
                raise
            self._upload = path

    def close(self) -> None:
        """Stop the work, and delete the uploaded file if there is one."""
        with self._lock:
            self.stop()
            if self._upload is not None:
                shutil.rmtree(self._upload.parent, ignore_errors=True)
            self._upload = None

    def _current(self) -> Photo:
        if self._photo is None:
            raise InputError("no photo is open")
        return self._photo

    def cancel(self) -> None:
        """Ask the running restoration to stop, without waiting for it."""
        if self._run is not None:
            self._run.watcher.is_cancelled = True

    def stop(self) -> None:
        """Cancel the running restoration, and wait until it has stopped."""
        self.cancel()
        if self._thread is not None:
            self._thread.join()

    def start(
        self, region: Box | None, visible: Box, noise_reduction: tuple[float, float] = _USUAL_NOISE_REDUCTION
    ) -> None:
        """Start restoring the region, or the whole photo, in a thread. A preview covers the `visible` part."""
        with self._lock:
            photo = self._current()
            self.stop()
            self._run, self._started = _Run(region, noise_reduction), self._started + 1
            self._thread = threading.Thread(target=_work, args=(photo, self._run, visible))
            self._thread.start()

    def state(self, amount: float) -> dict[str, Any]:
        """Return all that the page shows as text, with the equivalent command for that amount."""
        photo, run = self._photo, self._run
        if photo is None:
            return {}
        height, width = photo.source.layout.volume[1:]
        state = {"name": printable(Path(photo.name).name), "height": height, "width": width, "opened": self._opened}
        if run is None:
            return state
        stage, done, total = run.watcher.latest
        state |= {"started": self._started, "running": not run.is_over, "stage": stage, "done": done, "total": total}
        state |= {"error": run.error, "notes": run.notes, "preview": run.preview and run.preview[0]}
        state |= {"region": run.region, "noise_reduction": run.noise_reduction}
        if run.result is not None:
            confidence = None if run.result.confidence is None else float(run.result.confidence.mean())
            state |= {"message": run.result.findings, "changed": run.result.changed, "confidence": confidence}
            state |= {"command": _command(photo, run, amount), "output": printable(photo.job.output.name)}
        return state

    def _result(self) -> tuple[_Run, Restoration]:
        if self._run is None or self._run.result is None:
            raise InputError("nothing has been restored yet")
        return self._run, self._run.result

    def picture(self, layer: str, box: Box) -> bytes:
        """Return a PNG of a layer: before or after, within `box`; or the preview, the confidence or the blur."""
        photo = self._current()
        if layer == "preview" and self._run is not None and self._run.preview is not None:
            return photo.png(self._run.preview[1])
        if layer in ("before", "after"):
            values = photo.values if layer == "before" else self._result()[1].image
            return photo.png(reduced(box.of(photo.plane(values)), _SCREEN_PIXELS))
        result = self._result()[1]
        if layer == "confidence" and result.confidence is not None:
            return as_png(reduced(result.confidence.reshape(*photo.source.layout.volume[1:], 1), _THUMBNAIL_PIXELS))
        if layer == "blur":
            psf, varying = (one[0] if isinstance(one, list) else one for one in (result.psf, result.field))
            return as_png(field_mosaic(psf[None, None] if varying is None else varying.psfs)[..., None])
        raise InputError(f"there is no picture of the {layer}")

    def save(self, amount: float) -> tuple[str, bytes]:
        """Return the name and the content of the output file, with that amount of the change."""
        with self._lock, tempfile.TemporaryDirectory(dir=self._folder) as folder:
            photo, (run, result) = self._current(), self._result()
            job = run.job(photo)
            image = by_amount(torch.from_numpy(photo.values), torch.from_numpy(result.image), amount).numpy()
            result = replace(result, image=image, changed=result.changed and amount > 0)
            write_whole(path := Path(folder, job.output.name), job, *job.open(photo.source.picture), result)
            return path.name, path.read_bytes()


def _work(photo: Photo, run: _Run, visible: Box) -> None:
    """Restore the photo, and leave the result or the error in `run`."""
    try:
        with _turn(run.watcher), progress.heard_by(run.watcher), collected_notes() as notes:
            plane = photo.plane(photo.values)
            if (plane if run.region is None else run.region.of(plane))[..., 0].size > _LARGE:
                box = run.region or visible
                small = reduced(box.of(plane), _PREVIEW_PIXELS)
                run.preview = box, restore(small, channel_axis=-1, **run.noise_options).image
                notes.clear()
            job = run.job(photo)
            source, request = job.open(photo.source.picture)
            check_format(job.output, source.picture)
            result = solve_whole(job, source, request, torch.from_numpy(photo.values))
        run.notes, run.result = list(dict.fromkeys([*photo.notes, *notes])), result
    except progress.Cancelled:
        run.preview = None
    except Exception as error:  # The page shows the message, and goes on working.
        run.error = describe(error)
    run.is_over = True


@contextlib.contextmanager
def _turn(watcher: progress.Watcher) -> Iterator[None]:
    """Wait until no other tab is restoring. The wait can be cancelled."""
    while not _SOLVING.acquire(timeout=0.1):
        watcher.advance("waiting for another tab", 0, None)
    try:
        yield
    finally:
        _SOLVING.release()


def _command(photo: Photo, run: _Run, amount: float) -> str:
    """Return the command line that gives the same file."""
    words = ["osga", "restore", f"./{photo.name}" if photo.name.startswith("-") else photo.name]
    if photo.job.series is not None:
        words += ["--series", str(photo.job.series)]
    if run.noise_options:
        words += ["--noise-reduction", ",".join(f"{level:g}" for level in run.noise_reduction)]
    if amount != 1:
        words += ["--amount", f"{amount:g}"]
    if run.region is not None:
        words += ["--region", ",".join(map(str, run.region))]
    return shlex.join(words)
