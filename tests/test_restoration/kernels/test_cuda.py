"""What can be checked of the CUDA path without a GPU, and the tests that run where there is one."""

import importlib.util
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scenes import BELL, ELBOW, beads, counted, photo, shot, stamped, to_light, with_lamps
from scipy import ndimage
from support import LOPSIDED, photographed
from torch._subclasses.fake_tensor import FakeTensorMode

from benchmarks.emulated_device import DEVICE, EmulatedDevice
from osga_torch import kernels as choosing
from osga_torch import minimize
from osga_torch.box import Box
from osga_torch.kernels import plain as vector
from restoration import PsfField, deblur, reconstruct, restore
from restoration.arrays.transfers import uploaded
from restoration.kernels import plain, select_backend
from restoration.kernels.interface import Blend, Differences, LossKind
from restoration.model.operators import blur_operator
from restoration.model.problem import Model, blur_problem
from restoration.psf.given import make_psf
from restoration.solvers.loop import solve
from restoration.solvers.osga import Osga
from restoration.solvers.unrolled import Unrolled

needs_triton = pytest.mark.skipif(importlib.util.find_spec("triton") is None, reason="needs Triton")
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
Y = torch.from_numpy(photographed((40, 50))[1])


@needs_triton
@pytest.mark.parametrize("check", ["interpret", "compile"])
@pytest.mark.slow
def test_triton_kernels(check, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": str(int(check == "interpret")), "TRITON_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, Path(__file__).parents[2] / "triton_checks.py", check], env=environment, check=True)


def test_no_kernel_or_operator_mixes_devices():
    """Fake tensors have a device but no values, and raise where two devices meet."""
    with FakeTensorMode(allow_non_fake_inputs=True):
        x, y, out = (torch.empty(2, 1, 13, 17, device="cuda") for _ in range(3))
        differences, blend = Differences((1.0, 1.0), True), Blend(1, 1, 1, 1, 1)
        plain.fourier((1, 13, 17), x).filter(x, torch.empty(13, 9, dtype=torch.complex64, device="cuda"), out)
        sums = [plain.loss(x, y, kind, 0.1) for kind in LossKind]
        for kind in LossKind:
            plain.split_loss(x, out, y, kind, 0.1, blend)
        plain.split_box(x, out, Box(0.0, 1.0), blend, y, out)
        vector.move(x, y, 0.5, y, y, 1.0, Box(y, y))
        sums += vector._split(x, y, 1.0, Box(0.0, 1.0))
        sums.append(plain.total_variation(x, differences, 1.0, 0.1, out))
        sums.append(plain.roughness(x, (1.0, 1.0), 0.1, 0.1, out))
        plain.multiply(x, out, y, (1.0, 1.0), 0.1, Box(0.0, 1.0), (0.5, 0.4), x)
        plain.split_variation(x, torch.stack([x, y]), differences, 0.1, (1, 12, 12), blend, out)
        for boundary in ("periodic", "reflect"):
            operator = blur_operator(make_psf(LOPSIDED), boundary, plain, x)
            operator.forward(x, out)
            operator.adjoint(y, out)
        assert {value.device.type for value in sums} == {"cuda"}


@pytest.mark.parametrize("solver", ["osga", "admm", "mfista", "drpd1"])
def test_no_tensor_is_made_on_the_default_device(solver):
    """With the default moved to `meta`, a tensor made without naming its device would poison the result."""
    options = {"noise": "salt-pepper", "solver": solver, "backend": "torch", "max_iter": 3}
    expected = deblur(Y, LOPSIDED, **options).image
    with torch.device("meta"):
        assert torch.equal(deblur(Y, LOPSIDED, **options).image, expected)
        assert minimize(lambda x: (x - Y[0]).abs().sum(), Y[1], 0, Y[2], max_iter=3).x.device == Y.device


def restorations():
    """Between them, these take every path of `restore`."""
    night = shot(with_lamps(0.3 * to_light(photo(128, colour=True)), 100), ELBOW, in_light=True)
    grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 0.1, (128, 128, 3)), (0.7, 0.7, 0))
    grainy = (photo(128, colour=True) + grain).clip(0, 1).astype(np.float32)
    return {
        "a noisy photo": lambda on: restore(on(grainy), ELBOW, noise_reduction=(0.5, 1.5), backend="torch"),
        "a photo": lambda on: restore(on(shot(photo(128), ELBOW)), backend="torch"),
        "a stamped photo": lambda on: restore(on(stamped(shot(photo(288), ELBOW))[0]), backend="torch"),
        "a field": lambda on: restore(on(shot(photo(64), ELBOW)), PsfField([[ELBOW, ELBOW.T]]), backend="torch"),
        "an operator": lambda on: reconstruct(on(Y), lambda x: x.cumsum(0), 0.1, max_iter=5),
        "lamps": lambda on: restore(on(night), ELBOW, backend="torch"),
        "streaks": lambda on: restore(on(night), ELBOW, gamma=None, backend="torch"),
        "a stack": lambda on: restore(on(counted(beads())[:10, :32, :32]), BELL, backend="torch"),
        "a small tol": lambda on: deblur(
            on(Y), LOPSIDED, tol=1e-6, max_iter=20, mask=Y.double() > 0.8, backend="torch"
        ),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", restorations())
def test_restore_makes_no_tensor_on_the_default_device(name):
    run, y = restorations()[name], lambda values: torch.as_tensor(values, device="cpu")
    expected = run(y).image
    with torch.device("meta"):
        assert torch.equal(run(y).image, expected)


class WithoutFloat64(torch.Tensor):
    """As on Apple's GPUs: it holds no float64, and NumPy can read only a copy on the CPU."""

    is_mps = True

    @classmethod
    def __torch_function__(cls, function, types, arguments=(), options=None):
        assert function not in (torch.Tensor.numpy, torch.Tensor.__array__)
        result = super().__torch_function__(function, types, arguments, options)
        if function is torch.Tensor.cpu:
            return result.as_subclass(torch.Tensor)
        assert not isinstance(result, cls) or result.dtype not in (torch.float64, torch.complex128), function
        return result


@pytest.mark.slow
@pytest.mark.parametrize("name", restorations())
def test_a_device_without_float64(name, monkeypatch):
    monkeypatch.setattr("restoration.choose.problems.has_float64", lambda _: False)
    # It takes no `backend`, and would see that the mock lives on the CPU.
    monkeypatch.setattr(
        "restoration.pipeline.reconstruction.solving.select_backend", lambda _, like: select_backend("torch", like)
    )
    image = restorations()[name](lambda values: torch.as_tensor(values).as_subclass(WithoutFloat64)).image
    assert isinstance(image, WithoutFloat64) and image.isfinite().all()


@needs_triton
def test_failing_triton_kernels_fall_back_with_a_warning(monkeypatch):
    broken = SimpleNamespace(**{**vars(vector), "split": lambda *_: [0.0] * 3})
    monkeypatch.setenv("TRITON_INTERPRET", "1")
    monkeypatch.setattr(choosing, "load_kernels", lambda *_: broken)
    with pytest.warns(UserWarning, match="failed their check"):
        assert select_backend("triton", Y).name == "torch"
    choosing._triton_works.cache_clear()


def test_an_osga_iteration_waits_for_the_device_fewer_than_three_times(monkeypatch):
    solver, waits = Osga(blur_problem(Y[None, None], Model(make_psf(LOPSIDED), backend="torch"), 1e-3)), []
    for name in ("tolist", "item", "__bool__", "__float__"):
        read = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda self, read=read: waits.append(1) or read(self))
    for solver.n_iter in range(100):
        solver.step()
    assert 200 <= len(waits) < 250


def test_the_emulated_device_counts_reads_and_copies_but_not_arithmetic():
    with EmulatedDevice() as device:
        x = torch.ones(4, device=DEVICE).mul(2) + uploaded([1, 2, 3, 4], torch.ones(1, device=DEVICE))
        assert x.device == DEVICE and not device.waits
        assert x.sum().item() == 18 and len(x[x > 4]) == 2 and x.new_tensor([1.0]).cpu().is_cpu
    assert device.waits.total() == 4


def test_the_learned_prior_never_waits_for_the_device_between_its_stages():
    model = Model(make_psf(LOPSIDED), regularizer="learned", backend="torch", sigma=0.01, contrast=1.0)
    expected = solve(Unrolled(blur_problem(Y[None, None], model, 1.0))).solver.best
    with EmulatedDevice() as device:
        solver = Unrolled(blur_problem(Y[None, None].to(DEVICE), model, 1.0))
        device.waits.clear()
        solve(solver)
        assert solver.n_iter > 3 and not device.waits
        torch.testing.assert_close(solver.best.cpu(), expected)


@needs_gpu
@pytest.mark.parametrize("solver", ["osga", "admm"])
def test_a_gpu_gives_what_the_cpu_does(solver):
    there, here = (deblur(y, LOPSIDED, 1e-3, solver=solver, max_iter=8) for y in (Y.double().cuda(), Y.double()))
    assert there.backend == "triton" and there.image.is_cuda
    torch.testing.assert_close(there.image.cpu(), here.image)


@needs_gpu
def test_minimize_on_a_gpu():
    target = torch.linspace(-1, 2, 5000, device="cuda")
    result = minimize(lambda x: (x - target).square().sum(), torch.zeros_like(target), 0, 1)
    torch.testing.assert_close(result.x, target.clamp(0, 1), atol=1e-2, rtol=0)
