"""What the page has open, and the job that is running. It restores and saves by the command's own functions."""

import shlex
import threading
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from restoration import progress
from restoration.api import restore
from restoration.errors import InputError, RestorationWarning, printable
from restoration.formats.writing import check_format
from restoration.jobs.job import Job
from restoration.jobs.one.whole import save_whole, solve_whole
from restoration.jobs.outputs.sheet import field_mosaic
from restoration.pipeline.extent import by_amount
from restoration.result import Restoration
from restoration.view.photo import Box, Photo, as_png, reduced

_PREVIEW_PIXELS, _LARGE, _SCREEN_PIXELS = 420**2, 1500**2, 1800**2


@dataclass
class _Run:
    region: Box | None
    watcher: progress.Watcher = field(default_factory=progress.Watcher)
    preview: tuple[Box, np.ndarray] | None = None
    result: Restoration | None = None
    notes: list[str] = field(default_factory=list)
    error: str | None = None
    is_over: bool = False


class Session:
    def __init__(self, folder: Path) -> None:
        self.folder, self._lock = folder, threading.RLock()
        self._photo: Photo | None = None
        self._run: _Run | None = None
        self._thread: threading.Thread | None = None
        self._opened = self._started = 0  # They tell the page which pictures are out of date.

    def open(self, path: Path, name: str) -> None:
        with warnings.catch_warnings(action="ignore"):  # The job gives them again.
            photo = Photo.open(path, name, self.folder)
        with self._lock:
            self.stop()
            self._photo, self._run, self._opened = photo, None, self._opened + 1

    def _current(self) -> Photo:
        if self._photo is None:
            raise InputError("no photo is open")
        return self._photo

    def cancel(self) -> None:
        if self._run is not None:
            self._run.watcher.is_cancelled = True

    def stop(self) -> None:
        self.cancel()
        if self._thread is not None:
            self._thread.join()

    def start(self, region: Box | None, visible: Box) -> None:
        with self._lock:
            photo = self._current()
            self.stop()
            self._run, self._started = _Run(region), self._started + 1
            self._thread = threading.Thread(target=self._work, args=(photo, self._run, visible))
            self._thread.start()

    @staticmethod
    def _job(photo: Photo, run: _Run) -> Job:
        return replace(photo.job, options=photo.job.options | {"region": run.region})

    def _work(self, photo: Photo, run: _Run, visible: Box) -> None:
        try:
            with progress.heard_by(run.watcher), warnings.catch_warnings(record=True) as caught:
                plane = photo.plane(photo.values)
                if (plane if run.region is None else run.region.of(plane))[..., 0].size > _LARGE:
                    box = run.region or visible
                    run.preview = box, restore(reduced(box.of(plane), _PREVIEW_PIXELS), channel_axis=-1).image
                    caught.clear()
                warnings.simplefilter("always", RestorationWarning)
                job = self._job(photo, run)
                source, request = job.open()
                check_format(job.output, source.picture)
                result = solve_whole(job, source, request, torch.from_numpy(photo.values))
            run.notes = [str(one.message) for one in caught if one.category is RestorationWarning]
            run.result = result
        except progress.Cancelled:
            run.preview = None
        except Exception as error:  # The page shows it, and goes on working.
            run.error = str(error) or "out of memory"
        run.is_over = True

    def state(self, amount: float) -> dict[str, Any]:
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
        if run.result is not None:
            trust = None if run.result.confidence is None else float(run.result.confidence.mean())
            state |= {"message": run.result.findings, "changed": run.result.changed, "confidence": trust}
            state |= {"command": self._command(photo, run, amount), "output": printable(photo.job.output.name)}
        return state

    @staticmethod
    def _command(photo: Photo, run: _Run, amount: float) -> str:
        words = ["osga", "restore", "./" * photo.name.startswith("-") + photo.name]
        words += ["--series", "0"] * (photo.job.series is not None) + ["--amount", f"{amount:g}"] * (amount != 1)
        return shlex.join(words + ([] if run.region is None else ["--region", ",".join(map(str, run.region))]))

    def _result(self) -> tuple[_Run, Restoration]:
        if self._run is None or self._run.result is None:
            raise InputError("nothing has been restored yet")
        return self._run, self._run.result

    def picture(self, layer: str, box: Box) -> bytes:
        photo = self._current()
        if layer == "preview" and self._run is not None and self._run.preview is not None:
            return photo.png(self._run.preview[1])
        values = photo.values if layer == "before" else None
        if layer == "after":
            values = self._result()[1].image
        if values is not None:
            return photo.png(reduced(box.of(photo.plane(values)), _SCREEN_PIXELS))
        result = self._result()[1]
        if layer == "confidence" and result.confidence is not None:
            return as_png(reduced(result.confidence.reshape(*photo.source.layout.volume[1:], 1), 400**2))
        if layer == "blur":
            psf, varying = (one[0] if isinstance(one, list) else one for one in (result.psf, result.field))
            return as_png(field_mosaic(psf[None, None] if varying is None else varying.psfs)[..., None])
        raise InputError(f"there is no picture of the {layer}")

    def save(self, amount: float) -> tuple[str, bytes]:
        """The output's name, and its content."""
        with self._lock, warnings.catch_warnings(action="ignore"):
            photo, (run, result) = self._current(), self._result()
            job = self._job(photo, run)
            image = by_amount(torch.from_numpy(photo.values), torch.from_numpy(result.image), amount).numpy()
            save_whole(job, *job.open(), replace(result, image=image, changed=result.changed and amount > 0))
            content = job.output.read_bytes()
            job.output.unlink()
            return job.output.name, content
