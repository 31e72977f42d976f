"""Wraps other packages' total variation (TV) solvers in one signature: (case, setting, iterations, watch)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch

from benchmarks.cases import Case
from restoration import deblur
from restoration.kernels import plain
from restoration.model.operators import blur_operator, pad_edges
from restoration.psf.given import make_psf

Watch = Callable[[Any], None] | None  # A callback that receives each iterate.


class Contender(NamedTuple):
    """Describes a solver to compare: the objective that it minimises, the settings to try, and how to run it."""

    name: str
    # "box" is our objective, and "free" is the same without bounds. "sporco" has no bounds either, and its TV uses
    # periodic backward differences.
    objective: str
    settings: tuple[Any, ...]
    run: Callable[[Case, Any, int, Watch], Any]
    even_pace: bool = True  # Whether an iteration costs the same at every setting, so that iteration counts compare.


def start(case: Case) -> np.ndarray:
    """Return the starting point: the observation clipped to [0, 1], and edge-padded if the boundary is unknown."""
    image = torch.from_numpy(case.observed.clip(0, 1))[None, None]
    return pad_edges(image, make_psf(case.psf).margins if case.boundary == "unknown" else [(0, 0)] * 3)[0, 0].numpy()


def centred_psf(case: Case, shape: tuple[int, ...]) -> np.ndarray:
    """Return the PSF zero-padded to `shape`, with its centre rolled to index (0, 0) for convolution by FFT."""
    weights = np.zeros(shape, np.float32)
    weights[: len(case.psf), : case.psf.shape[1]] = case.psf
    return np.roll(weights, [-(size // 2) for size in case.psf.shape], (0, 1))


def ours(case: Case, solver: str, iterations: int, watch: Watch) -> Any:
    """Return the result of `deblur` with the named solver and the bounds [0, 1]."""
    options: dict[str, Any] = {"loss": case.loss, "boundary": case.boundary, "bounds": (0, 1), "solver": solver}
    return deblur(case.observed, case.psf, case.lam, max_iter=iterations, callback=watch, **options)


def _sporco(case: Case, rho: float, iterations: int, watch: Watch) -> None:
    import sporco.fft
    from sporco.admm import tvl1, tvl2

    sporco.fft.pyfftw_threads = torch.get_num_threads()
    solver = tvl2.TVL2Deconv if case.loss == "l2" else tvl1.TVL1Deconv
    options = {"MaxMainIter": iterations, "FastSolve": True, "rho": rho, "AutoRho": {"Enabled": False}}
    options["Callback"] = watch and (lambda state: watch(state.X))
    solver(centred_psf(case, case.observed.shape), case.observed, case.lam, solver.Options(options)).solve()


def _pyproximal(case: Case, tau: float, iterations: int, watch: Watch) -> None:
    import pylops
    import pyproximal

    x0, y, workers = start(case), case.observed, torch.get_num_threads()
    grid = [scipy.fft.next_fast_len(size, True) for size in x0.shape]
    margins = [(size - kept) // 2 for size, kept in zip(x0.shape, y.shape, strict=True)]
    spectrum = scipy.fft.rfft2(np.roll(centred_psf(case, tuple(grid)), [-m for m in margins], (0, 1)))

    def filtered(values: np.ndarray, given: tuple[int, ...], gain: np.ndarray, wanted: tuple[int, ...]) -> np.ndarray:
        product = gain * scipy.fft.rfft2(values.reshape(given), grid, workers=workers)
        return scipy.fft.irfft2(product, grid, workers=workers)[: wanted[0], : wanted[1]].ravel()

    blur = pylops.FunctionOperator(
        lambda x: filtered(x, x0.shape, spectrum, y.shape),
        lambda r: filtered(r, y.shape, spectrum.conj(), x0.shape),
        y.size,
        x0.size,
        dtype="float32",
    )
    gradient = pylops.Gradient(x0.shape, kind="forward", dtype="float32")
    variation = pyproximal.L21(ndim=2, sigma=case.lam)
    fit = pyproximal.L2(b=y.ravel()) if case.loss == "l2" else pyproximal.L1(g=y.ravel())
    if case.psf.size == 1:
        terms = fit, variation, gradient
    else:
        stacked = pyproximal.VStack([fit, variation], nn=[y.size, 2 * x0.size])
        terms = pyproximal.Box(0, 1), stacked, pylops.VStack([blur, gradient])
    callback = watch and (lambda x: watch(x.reshape(x0.shape)))
    steps = np.float32(tau), np.float32(0.99 / (9 * tau))
    pyproximal.optimization.primaldual.PrimalDual(*terms, x0.ravel(), *steps, niter=iterations, callback=callback)


def _torch_blur(case: Case) -> tuple[Callable[[torch.Tensor], torch.Tensor], ...]:
    """Return two functions that apply the blur and its adjoint with torch's FFT."""
    y, scene = torch.from_numpy(case.observed)[None, None], torch.from_numpy(start(case))[None, None]
    operator = blur_operator(make_psf(case.psf), case.boundary, plain, y)

    def apply(method: Callable[..., None], like: torch.Tensor) -> Callable[[torch.Tensor], torch.Tensor]:
        def applied(x: torch.Tensor, **_: Any) -> torch.Tensor:
            out = torch.empty_like(like)
            method(x, out)
            return out

        return applied

    return apply(operator.forward, y), apply(operator.adjoint, scene)


def _deepinv(case: Case, inner: int, iterations: int, watch: Watch) -> None:
    import deepinv

    x0 = torch.from_numpy(start(case))[None, None]

    def report(_values: Any, _previous: Any, x: torch.Tensor) -> float:
        assert watch is not None
        watch(x.squeeze().numpy())
        return 0.0

    model = deepinv.optim.optim_builder(
        "FISTA",
        prior=deepinv.optim.TVPrior(n_it_max=inner),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 1.0, "lambda": case.lam, "a": 3},
        max_iter=iterations,
        early_stop=False,
        custom_init=lambda *_: {"est": (x0, x0)},
        custom_metrics=watch and {"watch": report},
    )
    physics = deepinv.physics.LinearPhysics(*_torch_blur(case))
    model(torch.from_numpy(case.observed)[None, None], physics, compute_metrics=watch is not None)


def _adam(case: Case, rate: float, iterations: int, watch: Watch) -> None:
    """Run projected Adam with an explicit gradient, which is faster than autograd."""
    (forward, adjoint), y = _torch_blur(case), torch.from_numpy(case.observed)
    x = torch.from_numpy(start(case))[None, None]
    optimizer, differences = torch.optim.Adam([x], lr=rate), plain.Differences((1.0, 1.0), True)
    for _ in range(iterations):
        residual = forward(x) - y
        x.grad = adjoint(residual if case.loss == "l2" else residual.sign())
        plain.total_variation(x, differences, case.lam, 0.0, x.grad)
        optimizer.step()
        x.clamp_(0, 1)
        if watch:
            watch(x[0, 0].numpy())


def _chambolle(case: Case, _: None, iterations: int, watch: Watch) -> None:
    from skimage.restoration import denoise_tv_chambolle

    if watch is None:
        denoise_tv_chambolle(case.observed, case.lam, eps=0, max_num_iter=iterations)
        return
    # scikit-image has no callback, so it is rerun with iteration counts that grow by 10%. Each result is also
    # reported for the counts that were skipped before it.
    count = 0
    while count < iterations:
        previous, count = count, max(count + 1, count * 11 // 10)
        x = denoise_tv_chambolle(case.observed, case.lam, eps=0, max_num_iter=count)
        for _skipped in range(count - previous):
            watch(x)


def peers(case: Case) -> list[Contender]:
    """Return the other packages' solvers that can solve the case, each with a grid of settings around its best."""
    denoising, unit = case.psf.size == 1, case.lam / 4e-3
    rhos = tuple(case.lam * factor for factor in (6, 12, 25, 50, 100)) if case.loss == "l2" else (5, 10, 20, 40)
    taus = tuple(factor / unit for factor in (0.3, 1, 3, 10)) if case.loss == "l2" else (0.01, 0.03, 0.1, 0.3)
    found = [
        Contender("pyproximal", "free" if denoising else "box", taus, _pyproximal),
        Contender("Adam", "box", (0.002, 0.006, 0.02, 0.06), _adam),
    ]
    if case.boundary == "periodic":
        found.insert(0, Contender("sporco", "sporco", rhos, _sporco))
    if case.loss == "l2":
        found.append(Contender("deepinv", "free", (5, 20), _deepinv, even_pace=False))
    if denoising:
        found.append(Contender("scikit-image", "free", (None,), _chambolle))
    return found
