"""Runs each of the package's code paths on a GPU and on the CPU, and compares their results and times.

`waits` needs no GPU.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks import cases, fluorescence, real_sizes, speed
from benchmarks.emulated_device import DEVICE, EmulatedDevice
from benchmarks.report import seconds, show
from osga_torch import minimize
from restoration import PsfField, deblur, denoise, psnr, reconstruct, restore
from restoration.psf.shapes import motion

Work = Callable[[Tensor], Tensor]


def _gradient_to_data(y: Tensor) -> Tensor:
    y = y.clone().requires_grad_()
    return torch.autograd.grad(denoise(y, 0.05, differentiable=True).image.square().sum(), y)[0] / 2


def _jobs(side: int) -> Iterator[tuple[str, Any, Work]]:
    photo, stack = real_sizes.photo((side, side)), fluorescence.stack("filaments", "widefield", 300)
    y, grey = cases.eight_bits(photo.observed), photo.observed.mean(2)
    field = PsfField(np.array([[motion(15, 40 * row + 30 * column) for column in range(3)] for row in range(3)]))
    yield "`deblur`", y, lambda y: deblur(y, photo.psf).image
    yield "`restore`, PSF given", y, lambda y: restore(y, photo.psf).image
    yield "`restore`, a field given", y, lambda y: restore(y, field).image
    yield "`restore`, nothing given", y, lambda y: restore(y).image
    yield "`restore`, a stack", stack.observed, lambda y: restore(y, stack.psf).image / y.max()
    yield (
        "`reconstruct`",
        grey,
        lambda y: reconstruct(torch.fft.fft2(y), torch.fft.fft2, 0.05 * y.numel(), x0=y, max_iter=50).image,
    )
    yield "`differentiable=True`", grey[:64, :64], _gradient_to_data
    yield "`minimize`", grey, lambda y: minimize(lambda x: (x - y).cosh().sum(), 0 * y, 0.2, 0.8).x


def kernels(device: str) -> None:
    """Print the times of the fused kernels and of plain torch on the device."""
    speed.fused(device)


def compare(device: str, side: int = 768) -> None:
    """Print each job's time on the CPU and on the device, and the PSNR between the two results."""
    rows = []
    for name, values, work in _jobs(side):
        times, results = [], []
        for y in (torch.as_tensor(values), torch.as_tensor(values, device=device)):
            times.append(seconds(lambda: results.append(work(y).cpu()), 1))  # noqa: B023
        rows.append([name, *times, times[0] / times[1], psnr(results[-1], results[0])])
    show(f"The CPU and {device}", ["job", "CPU, s", f"{device}, s", "×", "agreement, dB"], rows)


def waits() -> None:
    """Print how often a blind restore of a shaken photo waits for an emulated device, and the lines that wait most."""
    scene, psf = cases.sample("astronaut", colour=True)[:454], cases.shake_kernel(np.random.default_rng(3), 25)
    y = cases.eight_bits(cases.cropped_case("astronaut", scene, psf, 0.005).observed)
    with EmulatedDevice() as device:
        there = restore(torch.as_tensor(y, device=DEVICE)).image.cpu().numpy()
    loading = sum(device.waits.pop(line) for line in list(device.waits) if "learned/weights.py" in line)
    rows = [["the restoration", device.waits.total()], ["loading the networks, once in a process", loading]]
    title = f"Waits for an emulated device, whose result is {psnr(there, restore(y).image):.0f} dB from the CPU's"
    show(title, ["in", "waits"], [*rows, *map(list, device.waits.most_common(8))])
