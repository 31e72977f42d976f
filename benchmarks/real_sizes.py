"""Times whole commands on photos and stacks of realistic sizes, and the fastest other packages on the same inputs.

The commands' times are also given in FFT pairs: multiples of the time of torch's forward and inverse FFT.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
import torch
from PIL import Image

from benchmarks import cases, fluorescence
from benchmarks.cases import Case
from benchmarks.peers import centred_psf
from benchmarks.report import forget_peak, seconds, show
from restoration import deblur, psnr, restore
from restoration.model.operators import fast_grid

_PHOTO_SIZES, _STACK_SIZES = ((950, 1265), (3000, 4000)), ((32, 162, 162), (32, 512, 512))
_MOSAIC, _PIECE = ("astronaut", "coffee", "chelsea", "rocket", "motorcycle", "immunohistochemistry"), 700
_LUCY_STEPS = 30
_SHOOT = 500  # Photos in the folder that the page opens.
_SHAKE, _VOXEL = 31, fluorescence.OPTICS["widefield"][1]


def photo(size: tuple[int, int]) -> Case:
    """Return a mosaic of sample photos, enlarged to mimic a high-resolution camera, and blurred by camera shake."""
    scene = Image.new("RGB", (size[1] + _SHAKE - 1, size[0] + _SHAKE - 1))
    corners = [(left, top) for top in range(0, scene.height, _PIECE) for left in range(0, scene.width, _PIECE)]
    for number, corner in enumerate(corners):
        piece = Image.fromarray(cases.eight_bits(cases.sample(_MOSAIC[number % len(_MOSAIC)], colour=True)))
        scene.paste(piece.resize((_PIECE, _PIECE), Image.Resampling.LANCZOS).rotate(90 * (number // 5)), corner)
    psf = cases.shake_kernel(np.random.default_rng(3), _SHAKE).astype(np.float32)
    return cases.cropped_case("photo", np.asarray(scene) / np.float32(255), psf, 0.005)


def _fft_pair(case: Case) -> float:
    """Return the seconds for torch's forward and inverse real FFT of all channels, padded by the PSF's size."""
    rank = case.psf.ndim
    grid = fast_grid(tuple(np.add(case.observed.shape[:rank], case.psf.shape) - 1))
    data = torch.rand(*case.observed.shape[rank:], *grid)
    return seconds(lambda: torch.fft.irfftn(torch.fft.rfftn(data, grid), grid), 3)


def command(
    words: list[str], folder: Path, environment: dict[str, str] | None = None
) -> tuple[float, int, dict[str, Any]]:
    """Run an `osga` command, and return its seconds, peak memory in bytes and JSON summary. It works only on Linux."""
    forget_peak()  # A child process inherits its parent's peak memory.
    begin = time.perf_counter()
    words = [sys.executable, "-m", "restoration.cli", *words, "--json", "--force"]
    with subprocess.Popen(words, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True) as job:
        assert job.stdout is not None
        summary, usage = json.loads(job.stdout.read()), os.wait4(job.pid, 0)[2]
    return time.perf_counter() - begin, 1024 * usage.ru_maxrss, summary


def _rows(case: Case, folder: Path) -> dict[str, list[Any]]:
    np.save(folder / "psf.npy", case.psf)
    if case.psf.ndim == 2:
        Image.fromarray(cases.eight_bits(case.observed)).save(folder / "photo.jpg", quality=92)
        jobs = {
            "`deblur`, PSF given": "deblur photo.jpg --psf psf.npy",
            "`restore`, nothing given": "restore photo.jpg",
        }
    else:
        tifffile.imwrite(folder / "stack.tif", case.observed.astype(np.uint16))
        jobs = {"`restore`, a stack": "restore stack.tif --psf psf.npy --spacing {},{},{}".format(*_VOXEL)}
    shape, pair, rows = case.observed.shape[: case.psf.ndim], _fft_pair(case), {}
    for name, words in jobs.items():
        elapsed, memory, summary = command(words.split(), folder)
        rows[name] = [shape, elapsed, elapsed / pair, summary["n_iter"], memory / 1e9]
    return rows


def commands() -> None:
    """Print each command's time and memory at full size, and their growth per pixel from a tenth of that size."""
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        photos = [photo(size) for size in _PHOTO_SIZES]
        for small, large in (
            photos,
            [fluorescence.stack("filaments", "widefield", 300, size) for size in _STACK_SIZES],
        ):
            _rows(small, Path(folder))  # This warm-up run compiles the kernels.
            before, after = _rows(small, Path(folder)), _rows(large, Path(folder))
            for name, (shape, elapsed, pairs, iterations, memory) in after.items():
                more = np.prod(shape) / np.prod(before[name][0])
                growth = elapsed / before[name][1] / more, memory / before[name][4] / more
                rows.append([name, "×".join(map(str, shape)), elapsed, pairs, iterations, memory, *growth])
    header = ["command", "size", "seconds", "FFT pairs", "iterations", "GB", "time a pixel", "memory a pixel"]
    show("Whole commands; the last two columns are over those at a tenth of the size", header, rows)


def preview() -> None:
    """Print how long the page of `osga view` makes its user wait, on a folder of 12-megapixel photos."""
    from restoration.view import choices, display, inputs, previews, shoot, state  # They need the `view` extra.

    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "shoot")).mkdir()
        Image.fromarray(cases.eight_bits(photo(_PHOTO_SIZES[1]).observed)).save(first := folder / "0.jpg", quality=92)
        for number in range(1, _SHOOT):
            os.link(first, folder / f"{number}.jpg")
        previews.load_preview_kernels()
        begin = time.perf_counter()
        with contextlib.closing(shoot.Shoot(Path(name), inputs.list_photos([folder]), None)) as opened:
            opened.look_at(tab := opened.tab("tab"), "", choices.WHOLE_PHOTO)
            state.state_of(opened, tab)
            waits = {f"a folder of {_SHOOT} is listed": time.perf_counter() - begin}
            run = opened.entries(tab)[0].run
            while not run.over.wait(0.1):
                if run.preview is not None:
                    waits.setdefault("the first photo's preview", time.perf_counter() - begin)
            waits["its whole result"] = time.perf_counter() - begin
            chosen, shown = choices.Choices(blur="motion", size=25, angle=30), display.displayed(first)
            waits["a slider's preview"] = seconds(lambda: previews.given_blur_preview(shown, tab.visible, chosen), 3)
    show("The page, at 12 megapixels", ["wait", "seconds"], [list(row) for row in waits.items()])


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    begin = time.perf_counter()
    result = work()
    return time.perf_counter() - begin, result


def _sporco(case: Case, lam: float, target: float, most_iterations: int = 15) -> tuple[float, float, int]:
    """Return sporco's seconds, PSNR and iterations when it reaches the `target` PSNR, or else at its best PSNR.

    Its convolution is circular, so the image is padded with a tapered border.
    """
    import sporco.fft
    from sporco.admm.tvl2 import TVL2Deconv

    sporco.fft.pyfftw_threads = torch.get_num_threads()
    height, width = case.observed.shape[:2]
    extra = np.subtract(fast_grid((height + 4 * _SHAKE, width + 4 * _SHAKE)), (height, width))
    padding = [(more // 2, more - more // 2) for more in extra] + [(0, 0)]
    padded = np.pad(case.observed, padding, "linear_ramp", end_values=case.observed.mean())
    options = {"MaxMainIter": 1, "FastSolve": True, "rho": 25 * lam, "AutoRho": {"Enabled": False}}
    psf = centred_psf(case, padded.shape[:2])[..., None]
    elapsed, solver = _timed(lambda: TVL2Deconv(psf, padded, lam, TVL2Deconv.Options(options), caxis=2))
    best = (0.0, 0.0, 0)
    for count in range(1, most_iterations + 1):
        elapsed += _timed(solver.solve)[0]
        score = psnr(solver.X[padding[0][0] :, padding[1][0] :][:height, :width].clip(0, 1), case.truth)
        best = (elapsed, score, count) if score > best[1] + 0.01 else best
        if score >= target or count > best[2] + 3:
            break
    return best


def _stack_peers(case: Case) -> dict[str, tuple[float, float, int]]:
    from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as lionfish
    from skimage.restoration import richardson_lucy

    margins = [(size // 2, size // 2) for size in case.psf.shape]
    padded, psf = np.pad(case.observed, margins, "edge"), case.psf.astype(np.float32)
    inside = tuple(slice(before, -after) for before, after in margins)
    runs: dict[str, Callable[[], np.ndarray]] = {
        "RedLionfish": lambda: lionfish(padded, psf, niter=_LUCY_STEPS, method="cpu")[inside],
        "scikit-image": lambda: richardson_lucy(padded, psf, _LUCY_STEPS, clip=False)[inside],
    }
    timed = {name: _timed(run) for name, run in runs.items()}
    return {name: (took, fluorescence.peak_psnr(x, case.truth), _LUCY_STEPS) for name, (took, x) in timed.items()}


def _show_race(title: str, found: dict[str, tuple[float, float, int]]) -> None:
    show(title, ["program", "seconds", "dB", "iterations"], [[name, *row] for name, row in found.items()])


def peers() -> None:
    """Print our time and PSNR beside those of other packages, on a 12-megapixel photo and on a stack."""
    case = photo(_PHOTO_SIZES[1])
    deblur(case.observed[:700, :700], case.psf)
    ours, result = _timed(lambda: deblur(case.observed, case.psf))
    score = psnr(result.image, case.truth)
    _show_race("The photo", {"`deblur`": (ours, score, result.n_iter), "sporco": _sporco(case, result.lam, score)})
    case = fluorescence.stack("filaments", "widefield", 300, _STACK_SIZES[1])
    ours, result = _timed(lambda: restore(case.observed, case.psf, spacing=_VOXEL))
    ours_on_stack = {"`restore`": (ours, fluorescence.peak_psnr(result.image, case.truth), result.n_iter)}
    _show_race("The stack", ours_on_stack | _stack_peers(case))
