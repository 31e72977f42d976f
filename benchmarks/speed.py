"""Times the fused kernels, their scaling with image size, and the command's start-up.

The kernels are compared with plain torch, and with a lower bound (the floor) from memory traffic and FFTs.
"""

import functools
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import torch

from benchmarks.report import peak_memory, seconds, show
from restoration import deblur
from restoration.kernels import select_backend

# For each solver and PSF, this gives one iteration's image-sized reads and writes outside FFTs, and its FFT pairs.
# OSGA makes 4 in `move`, 3 in the loss, 3 in TV, 5 in `mix`, and 2 in each direct convolution.
# ADMM makes 5 for the box constraint and 7 for TV.
_TRAFFIC = {
    ("osga", "uniform:9"): (19, 0),
    ("osga", "disk:4"): (15, 2),
    ("admm", "uniform:9"): (12, 1),
    ("admm", "disk:4"): (12, 1),
}


def _image(side: int, device: str = "cpu") -> torch.Tensor:
    generator = torch.Generator().manual_seed(0)
    coarse = torch.rand(1, 1, side // 16, side // 16, generator=generator)
    image = torch.nn.functional.interpolate(coarse, (side, side), mode="bilinear")[0, 0]
    return image.add_(torch.randn(side, side, generator=generator), alpha=0.02).to(device)


def _solve(y: torch.Tensor, psf: str, iterations: int, **options: Any) -> Any:
    return deblur(y, psf, 4e-3, max_iter=iterations, bounds=(0, 1), **{"boundary": "periodic", **options})


def fused(device: str = "cpu") -> None:
    """Print the time of 50 iterations with the fused kernels and with plain torch."""
    y, rows = _image(512, device), []
    for solver, psf in _TRAFFIC:
        solve = functools.partial(_solve, y, psf, 50, solver=solver)
        ours, plain = (seconds(functools.partial(solve, backend=name)) for name in ("auto", "torch"))
        rows.append([solver, psf, 1e3 * ours, 1e3 * plain, plain / ours])
    title = f"50 iterations at 512², {select_backend('auto', y).name} against plain torch"
    show(title, ["solver", "PSF", "fused, ms", "plain, ms", "×"], rows)


def convolutions() -> None:
    """Print the time of a network's 3×3 convolution layer with the fused kernel and with plain torch."""
    rows = []
    for channels, side in ((32, 232), (48, 116)):  # The learned prior's two resolutions, on one tile.
        x = torch.rand(1, channels, side, side).contiguous(memory_format=torch.channels_last)
        weight, bias = torch.rand(channels, channels, 3, 3), torch.rand(channels)
        layers = (select_backend(name, x).image.convolution(weight) for name in ("auto", "torch"))
        ours, plain = (seconds(functools.partial(layer, x, bias, base=x), 20) for layer in layers)
        rows.append([channels, 1e3 * ours, 1e3 * plain, plain / ours])
    show("A network's 3×3 layer", ["channels", "fused, ms", "plain, ms", "×"], rows)


def floor() -> None:
    """Print the time of one iteration beside its lower bound, which is the time of its memory traffic and FFTs."""
    y, buffers, rows = _image(512), torch.rand(2, 4, 1, 512, 512), []
    image_move = seconds(functools.partial(buffers[0].copy_, buffers[1]), 200) / 8
    fourier = select_backend("auto", y).image.fourier((1, 512, 512), y)
    spectrum = fourier.spectrum(buffers[0, 0])
    pair = seconds(lambda: fourier.filter(buffers[0, :1], spectrum, buffers[1, :1]), 200)
    torch_pair = seconds(lambda: torch.fft.irfft2(torch.fft.rfft2(y)), 200)
    for (solver, psf), (passes, filters) in _TRAFFIC.items():
        short, long = (seconds(functools.partial(_solve, y, psf, count, solver=solver), 10) for count in (10, 60))
        each, least = (long - short) / 50, passes * image_move + filters * pair
        rows.append([solver, psf, passes, filters, 1e3 * each, 1e3 * least, each / least])
    header = ["solver", "PSF", "images moved", "FFT pairs", "ms", "floor, ms", "/ floor"]
    show("One iteration at 512² beside its floor", header, rows)
    print(f"\nCopying: {y.nbytes / image_move / 1e9:.0f} GB/s.", end=" ")
    print(f"An FFT pair: {1e3 * pair:.2f} ms; torch's own: {1e3 * torch_pair:.2f} ms.")


def _measure_size(side: int, psf: str, boundary: str, solver: str) -> tuple[float, float]:
    """Return the nanoseconds per pixel per iteration, and the peak memory as a multiple of the image's size.

    Call this in a fresh process.
    """
    _solve(_image(200), psf, 3, boundary=boundary, solver=solver)
    y = _image(side)
    solve = functools.partial(_solve, y, psf, 10, boundary=boundary, solver=solver)
    copies = peak_memory(solve) / y.nbytes
    return 1e9 * seconds(solve, 4 if side < 2000 else 1) / 10 / y.numel(), copies


def growth() -> None:
    """Print how the time per pixel grows from 1 to 10 megapixels, and the peak memory."""
    rows = []
    for solver, psf, boundary in (
        ("osga", "uniform:9", "periodic"),
        ("osga", "disk:4", "periodic"),
        ("osga", "motion:21,30", "unknown"),
        ("admm", "motion:21,30", "unknown"),
    ):
        for sides in ((1000, 3200), (1009, 3163)):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                small, large = (pool.submit(_measure_size, side, psf, boundary, solver).result() for side in sides)
            rows.append(
                [solver, psf, boundary, "{}², {}²".format(*sides), small[0], large[0], large[0] / small[0], large[1]]
            )
    header = ["solver", "PSF", "boundary", "sizes", "ns, 1 MP", "ns, 10 MP", "growth", "peak copies"]
    show("10 iterations with set-up: time a pixel and iteration, and memory", header, rows)


def command() -> None:
    """Print the wall-clock times of two `osga` commands, beside that of importing torch."""
    osga = [sys.executable, "-m", "restoration.cli"]
    commands = {
        'python -c "import torch"': [sys.executable, "-c", "import torch"],
        "the Barbara command": [*osga, "deblur", "--image", "barbara", "--lam", "4e-3"],
        "--help": [*osga, "deblur", "--help"],
    }
    times: dict[str, list[float]] = {name: [] for name in commands}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(3):
            for name, words in commands.items():
                times[name].append(
                    seconds(functools.partial(subprocess.run, words, cwd=folder, check=True, capture_output=True), 1)
                )
    show("Whole commands", ["command", "seconds"], [[name, min(values)] for name, values in times.items()])
