"""Compares the time, memory and quality of whole commands with those of an earlier commit, in the same run."""

import io
import os
import shutil
import subprocess
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
import torch
from PIL import Image

from benchmarks import cases, everyday, fluorescence, real_sizes
from benchmarks.report import show
from restoration import PsfField
from restoration.transforms import Blur

_HERE = Path(__file__).parents[1]
_SIZE, _SMALL_SIZE, _STACK_SIZE = (3000, 4000), (866, 1155), (32, 512, 512)
_SPACING = "{},{},{}".format(*fluorescence.OPTICS["widefield"][1])
_MOTION, _BEND, _REACH, _ROLL = np.array([10, 16]), np.array([20, -12]), 18, 0.006  # `_ROLL` is in radians.


class _Job(NamedTuple):
    name: str
    words: str
    truth: np.ndarray


def _rolled(scene: np.ndarray) -> np.ndarray:
    """Return the scene under a spatially varying blur: a curved path, as of a shaking hand, plus camera rotation."""
    places = np.stack(np.meshgrid(*(np.linspace(-0.5, 0.5, 13) * size for size in scene.shape[:2]), indexing="ij"), -1)
    times, taps = np.linspace(-0.5, 0.5, 64)[:, None, None, None], np.arange(-_REACH, _REACH + 1)
    shifts = times * (_MOTION + _ROLL * places[..., ::-1] * (-1, 1)) + (times**2 - 1 / 12) * _BEND
    down, right = np.moveaxis(np.maximum(1 - np.abs(shifts[..., None] - taps), 0), -2, 0)
    field = PsfField(np.einsum("trci,trcj->rcij", down, right))
    return Blur(field)(torch.from_numpy(scene).permute(2, 0, 1)).permute(1, 2, 0).numpy()


def _jobs(folder: Path) -> list[_Job]:
    small, large = real_sizes.photo(_SMALL_SIZE), real_sizes.photo(_SIZE)
    noise = 0.005 * np.random.default_rng(0).standard_normal(large.truth.shape, np.float32)
    photos = {"small": small.observed, "shaken": large.observed, "rolled": _rolled(large.truth) + noise}
    for name, photo in (photos | {"sharp": large.truth + noise}).items():
        Image.fromarray(cases.eight_bits(photo)).save(folder / f"{name}.jpg", quality=92)
    stack = fluorescence.stack("filaments", "widefield", 300, _STACK_SIZE)
    tifffile.imwrite(folder / "stack.tif", stack.observed.astype(np.uint16))
    tifffile.imwrite(folder / "corner.tif", stack.observed[:, :48, :48].astype(np.uint16))
    Image.fromarray(cases.eight_bits(small.observed[:200, :200])).save(folder / "corner.jpg")
    np.save(folder / "shake.npy", large.psf)
    np.save(folder / "optics.npy", stack.psf)
    return [  # The first job starts with an empty Numba cache, so its time includes compilation.
        _Job("the first run, 1 megapixel", "restore small.jpg", small.truth),
        _Job("`restore`, one shake", "restore shaken.jpg", large.truth),
        _Job("`restore`, a blur that varies", "restore rolled.jpg", large.truth),
        _Job("`restore`, a sharp photo", "restore sharp.jpg", large.truth),
        _Job("`deblur`, PSF given", "deblur shaken.jpg --psf shake.npy", large.truth),
        _Job("`restore`, a stack", f"restore stack.tif --psf optics.npy --spacing {_SPACING}", stack.truth),
    ]


def _pairs(data: Path | None, folder: Path) -> list[_Job]:
    """Return a job for each real photo in the data folder that has a truth."""
    jobs: list[_Job] = []
    for path, truth in cases.pairs(data, "pairs"):
        name = f"pair{len(jobs)}.png"
        shutil.copyfile(path, folder / name)
        jobs.append(_Job(f"`restore`, {path.name}", f"restore {name}", truth))
    return jobs


def _measured(job: _Job, code: Path, cache: Path, folder: Path) -> tuple[float, int, float]:
    """Return a job's seconds, peak memory in bytes and PSNR in dB, when it is run with the source tree at `code`."""
    environment = os.environ | {"PYTHONPATH": str(code), "NUMBA_CACHE_DIR": str(cache)}
    if "--psf" in job.words:  # These jobs use other compute kernels than earlier ones, so compile them on a crop.
        real_sizes.command(
            job.words.replace("shaken", "corner").replace("stack", "corner").split(), folder, environment
        )
    elapsed, memory, summary = real_sizes.command(job.words.split(), folder, environment)
    output = folder / summary["output"]
    if output.suffix == ".tif":
        return elapsed, memory, fluorescence.peak_psnr(tifffile.imread(output), job.truth)
    middle = tuple(slice(size // 4, size - size // 4) for size in job.truth.shape[:2])
    return elapsed, memory, everyday.score(cases.read(output)[middle], job.truth[middle])[0]


def compare(commit: str, data: Path | None) -> None:
    """Print each job's time, memory and PSNR for the working tree against those for `commit`."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        archive = subprocess.run(["git", "archive", commit], cwd=_HERE, capture_output=True, check=True).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder / "then")
        for job in _jobs(folder) + _pairs(data, folder):
            then = _measured(job, folder / "then", folder / "cache-then", folder)
            now = _measured(job, _HERE, folder / "cache-now", folder)
            rows.append(
                [job.name, then[0], now[0], now[0] / then[0], now[1] / then[1], f"{then[2]:.2f}", f"{now[2]:.2f}"]
            )
    header = ["job", "then, s", "now, s", "time", "memory", "then, dB", "now, dB"]
    show(f"Whole commands, now over those of {commit}", header, rows)
