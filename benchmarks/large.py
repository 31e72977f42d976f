"""Compares tiled with whole-image restoration, and measures how tiled jobs scale on local workers."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import psutil
import tifffile
from scipy import ndimage

from benchmarks import cases
from benchmarks.report import memory_status, seconds, show
from restoration import deblur, psnr
from restoration.jobs.workers.cluster import task_runner

_ITERATIONS = 20


def seams() -> None:
    """Print the PSNR that is lost by restoring an image in tiles."""
    rows = []
    for name, spec in (("camera", "motion:21,30"), ("astronaut", "disk:4"), ("barbara", "gaussian:2")):
        case = cases.cropped_case(name, cases.sample(name), cases.kernel(spec), 0.01)
        whole = deblur(case.observed, case.psf).image
        tiled = deblur(da.from_array(case.observed, 128), case.psf).image.compute(scheduler="synchronous")
        scores = [psnr(image, case.truth) for image in (whole, tiled)]
        rows.append([name, spec, *(f"{score:.3f}" for score in (*scores, scores[0] - scores[1]))])
    show(
        "Tiles of 128 against the whole image, with nothing given: PSNR in dB",
        ["image", "PSF", "whole", "tiled", "lost"],
        rows,
    )


def _write_slide(path: Path, side: int) -> None:
    rng = np.random.default_rng(0)
    blurred = ndimage.gaussian_filter(cases.sample("immunohistochemistry"), 2, mode="wrap")
    band = np.tile(blurred, (1, -(-side // len(blurred))))[:, :side]
    slide = tifffile.memmap(path, shape=(side, side), dtype=np.uint16)
    for top in range(0, side, len(band)):
        noisy = band + 0.01 * rng.standard_normal(band.shape, np.float32)
        slide[top : top + len(band)] = (65535 * noisy.clip(0, 1))[: side - top]
    slide.flush()


def _run(source: Path, workers: int) -> tuple[float, float, float]:
    """Return the seconds of the job and of the whole command, and the largest peak memory of a worker in GB.

    The job is timed from when its workers are launched, so its time includes their imports.
    """
    begin = time.perf_counter()
    words = [sys.executable, "-m", "restoration.cli", "deblur", str(source), "--psf", "gaussian:2", "--tile", "1024"]
    words += ["--max-iter", str(_ITERATIONS), "--workers", str(workers), "--json", "--force", "-o", f"{source}.zarr"]
    job, peak = psutil.Popen(words, stdout=subprocess.PIPE, env=os.environ | {"OMP_NUM_THREADS": "1"}), 0
    while job.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            for child in job.children(recursive=True):
                peak = max(peak, memory_status("VmHWM", child.pid))
        time.sleep(0.5)
    return json.loads(job.stdout.read())["seconds"], time.perf_counter() - begin, peak / 1e9


def scaling(side: int = 16384) -> None:
    """Print how a tiled job's time and memory depend on the image's size and on the number of workers."""
    rows: list[list[Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        for size, workers in ((round(side / 10**0.5), 2), (side, 2), (side, 1)):
            source = Path(folder, f"{size}.tif")
            if not source.exists():
                _write_slide(source, size)
            rows.append([f"{size}²", workers, *_run(source, workers)])
    show(
        f"A 16-bit TIFF to Zarr, {_ITERATIONS} iterations a tile, one thread a worker",
        ["image", "workers", "job, s", "command, s", "peak GB a worker"],
        rows,
    )
    for name, column in (("Job", 2), ("Command", 3)):
        small, two, one = (row[column] for row in rows)
        print(f"\n{name}: ten times the pixels take {two / small:.1f}× the time;", end=" ")
        print(f"two workers are {one / two:.2f}× as fast as one.")


def task_cost(count: int = 500) -> None:
    """Print the overhead of one empty task on two local workers."""
    with task_runner(2, None) as run:
        each = seconds(lambda: list(run(abs, range(count))), 2) / count
    print(f"\nAn empty task, on two local workers: {1e3 * each:.1f} ms.")
