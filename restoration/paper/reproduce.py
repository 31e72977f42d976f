"""Reruns Tables 1–4 and Figures 1–6 of Ahookhosh and Neumaier's paper, with our results beside the printed ones."""

import functools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box
from restoration.arrays.layout import as_float
from restoration.errors import InputError, printable
from restoration.evaluate.degrade import add_noise, blur
from restoration.evaluate.metrics import isnr, psnr
from restoration.evaluate.plots import Chart, save_figure
from restoration.evaluate.samples import load_sample
from restoration.formats.picture import Picture
from restoration.formats.reading import read_picture
from restoration.formats.safety.atomic import Output, atomic
from restoration.formats.safety.outputs import check_output, make_folder
from restoration.formats.writing import write_csv
from restoration.model.problem import Model, Problem, blur_problem
from restoration.noise.model import LUMA_WEIGHTS
from restoration.paper import laplace, published
from restoration.psf.given import make_psf
from restoration.solvers import solver_type
from restoration.solvers.base import Solver
from restoration.solvers.loop import Run, solve
from restoration.solvers.osga import PaperOsga

Show = Callable[[str, Sequence[str], Sequence[Sequence[Any]]], None]

_SOLVERS: dict[str, Callable[[Problem], Solver]] = {
    **{name: solver_type(name.lower().replace("-", "")) for name in ("PSGA-2", "MFISTA", "ADMM", "DRPD-1", "DRPD-2")},
    "PSGA": solver_type("psga"),
    "PSGA-1": solver_type("psga"),
    "OSGA": PaperOsga,
    "OSGA-1": functools.partial(PaperOsga, subproblem="breakpoints"),
    "OSGA-2": functools.partial(PaperOsga, subproblem="root"),
}
_OUTPUTS = [f"table{number}.csv" for number in range(1, 5)] + [f"figure{number}.png" for number in range(1, 7)]
_QUICK_SIDE = 64
_LUMA = torch.tensor(LUMA_WEIGHTS, dtype=torch.float64)


class _ImageCase(NamedTuple):
    table: int
    psf: str
    noise: tuple[str, float]
    loss: str
    solvers: Sequence[str]
    printed: published.Table


_BARBARA = _ImageCase(3, "uniform:9", ("gaussian", 10**-1.5), "l2", published.BARBARA_SOLVERS, published.BARBARA)
_FINGERPRINT = _ImageCase(
    4, "gaussian:5,7", ("salt-pepper", 0.4), "l1", published.FINGERPRINT_SOLVERS, published.FINGERPRINT
)


@dataclass(frozen=True)
class _Report:
    """Shows the tables, and saves them and the figures in a folder."""

    folder: Path
    show: Show
    quick: bool
    may_replace: bool
    sources: list[Path]  # The user's files that the outputs are made from.

    def _output(self, name: str) -> Output:
        return Output(self.folder / name, self.may_replace, self.sources)

    @property
    def tol(self) -> float:
        return 1e-4 if self.quick else 1e-6

    @property
    def backend(self) -> str:
        return "torch" if self.quick else "auto"  # Compiling would take longer than the quick sizes do.

    def table(self, number: int, title: str, header: list[str], rows: list[list[Any]]) -> None:
        """Show and save a table. The last two columns, the optimum and its proven gap, are only saved."""
        note = " (quick sizes: not comparable with the paper)" if self.quick else ""
        self.show(f"Table {number}: {title}{note}", header[:-2], [row[:-2] for row in rows])
        with atomic(self._output(f"table{number}.csv")) as staged:
            write_csv(staged, header, rows)

    def figure(self, number: int, title: str, images: dict[str, np.ndarray], charts: Sequence[Chart] = ()) -> None:
        with atomic(self._output(f"figure{number}.png")) as temporary:
            save_figure(temporary, "png", f"Figure {number}: {title}", images, charts)

    def timed_run(
        self, name: str, problem: Problem, iterations: int, watch: Callable[[Run], None] | None = None
    ) -> tuple[Run, float]:
        """Return a solver's run and its seconds. At full size it is timed in a second run, with its kernels loaded."""
        begin = time.perf_counter()
        run = solve(_SOLVERS[name](problem), iterations // 2 if self.quick else iterations, watch=watch)
        if not self.quick:
            begin = time.perf_counter()
            solve(_SOLVERS[name](problem), iterations)
        return run, round(time.perf_counter() - begin, 2)


def _deltas(history: list[float], optimum: float) -> list[float]:
    """Return the paper's relative error δ at each iteration. `optimum` is a lower bound, so δ is never understated."""
    return [max((value - optimum) / (history[0] - optimum), 1e-12) for value in history]


def _laplace_tables(report: _Report) -> None:
    shift = float(np.random.default_rng(0).uniform(0, 0.1))
    sizes = {printed: printed // 20 if report.quick else printed for printed in (2000, 5000)}
    systems = {printed: laplace.laplace_system(n, shift) for printed, n in sizes.items()}
    for number, objectives in enumerate((("L22L22R", "L22L1R"), ("L1L22R", "L1L1R")), 1):
        rows, charts = [], []
        for objective, printed in ((objective, printed) for objective in objectives for printed in sizes):
            problem = laplace.laplace_problem(*systems[printed], objective, report.backend)
            low, high = laplace.bracket_optimum(*systems[printed], objective, report.tol)
            curves = {}
            for name, value, seconds in zip(
                published.LAPLACE_SOLVERS, *published.LAPLACE[objective, printed], strict=True
            ):
                run, ours = report.timed_run(name, problem, 100)
                curves[name] = _deltas(run.history, low)
                rows.append([objective, sizes[printed], name, run.history[-1], value, ours, seconds, high, high - low])
            charts.append(Chart(f"δ, {objective}, n = {sizes[printed]}", curves, log=True))
        title = f"inverse Laplace, shift {shift:.4f}"
        header = ["problem", "n", "solver", "f", "paper f", "seconds", "paper seconds", "optimum", "proven gap"]
        report.table(number, title, header, rows)
        report.figure(number, title, {}, charts)


def _image_table(report: _Report, case: _ImageCase, subject: str, truth: Tensor) -> None:
    number, printed, names, title = case.table, case.printed, case.solvers, f"{subject}, {case.loss} with TV"
    observed = add_noise(
        blur(truth, case.psf, "periodic", report.backend), *case.noise, torch.Generator().manual_seed(0)
    )
    model = Model(make_psf(case.psf), "periodic", case.loss, box=Box(0.0, 1.0), backend=report.backend)
    rows, charts, images = [], [], {"original": truth.numpy(), "observed": observed.numpy()}

    def record_isnr(gain: list[float], run: Run) -> None:
        gain.append(isnr(run.solver.best[0, 0], observed, truth))

    for lam, columns in printed.items():
        # Every solver starts from the observation, as in the paper.
        problem = replace(blur_problem(observed[None, None], model, lam), keep_start=True)
        reference = solve(solver_type("admm")(problem), tol=report.tol)
        low, high = reference.proven, reference.solver.best_value
        deltas, gains = {}, {}
        for name, paper_psnr, paper_value, paper_seconds in zip(names, *columns, strict=True):
            gain = gains[name] = [isnr(problem.start[0, 0], observed, truth)]
            run, seconds = report.timed_run(name, problem, 50, functools.partial(record_isnr, gain))
            restored, value, deltas[name] = run.solver.best[0, 0], run.history[-1], _deltas(run.history, low)
            score = round(psnr(restored, truth), 2)
            rows.append([lam, name, score, paper_psnr, value, paper_value, seconds, paper_seconds, high, high - low])
            if lam == min(printed):
                images[f"{name}: f = {value:.5g}, PSNR = {score:.2f} dB"] = restored.numpy()
        charts += [Chart(f"δ, λ = {lam:g}", deltas, log=True), Chart(f"ISNR in dB, λ = {lam:g}", gains)]
    header = [
        "lam",
        "solver",
        "PSNR",
        "paper PSNR",
        "f",
        "paper f",
        "seconds",
        "paper seconds",
        "optimum",
        "proven gap",
    ]
    report.table(number, title, header, rows)
    report.figure(2 * number - 3, title, {}, charts)
    report.figure(2 * number - 2, f"{title}, λ = {min(printed):g}", images)


def _grey(picture: Picture, quick: bool) -> Tensor:
    if picture.axes not in ("YX", "YXS"):
        raise InputError(f"the fingerprint must be one grey or colour image, not of shape {picture.shape}")
    image = as_float(picture.pixels).double()
    if image.ndim == 3:
        image = image[..., :3] @ _LUMA if image.shape[2] >= 3 else image[..., 0]
    if not 0 <= image.min() <= image.max() <= 1 + 1e-6:
        raise InputError("the fingerprint's values must lie in [0, 1], or be 8-bit or 16-bit")
    top, left = (max(size - _QUICK_SIDE, 0) // 2 for size in image.shape)
    return (image[top : top + _QUICK_SIDE, left : left + _QUICK_SIDE] if quick else image).contiguous()


def reproduce(folder: Path, quick: bool, fingerprint: Path | None, force: bool, show: Show) -> None:
    """Write all tables and figures to a folder. `fingerprint` is an image that replaces the synthetic ridges."""
    ridges = _grey(read_picture(fingerprint) if fingerprint else load_sample("ridges"), quick)
    make_folder(folder)
    sources = [fingerprint] if fingerprint else []
    for name in _OUTPUTS:
        check_output(folder / name, sources, force)
    report = _Report(folder, show, quick, force, sources)
    _laplace_tables(report)
    _image_table(report, _BARBARA, "Barbara", _grey(load_sample("barbara"), quick))
    _image_table(report, _FINGERPRINT, printable(fingerprint.name) if fingerprint else "ridges (synthetic)", ridges)
