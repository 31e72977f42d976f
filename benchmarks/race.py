"""Times our solvers and other packages' to a given accuracy, after a warm-up and with set-up included.

Accuracy is the relative objective error δ = (f − f*) / (f₀ − f*), where f₀ is the starting value and f* the minimum.
"""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import fft

from benchmarks import cases, peers
from benchmarks.cases import Case
from benchmarks.report import seconds, show
from osga_torch.box import Box
from restoration.model.problem import Model, blur_problem
from restoration.psf.given import make_psf
from restoration.solvers import solver_type
from restoration.solvers.loop import solve

LEVELS = (1e-2, 1e-3, 1e-4)
_SECONDS_A_SETTING, _MOST_ITERATIONS = 8.0, 1500
Delta = Callable[[np.ndarray], float]


def _our_objective(case: Case, box: Box) -> tuple[Callable[[np.ndarray], float], float]:
    model = Model(make_psf(case.psf), case.boundary, case.loss, box=box)
    problem = blur_problem(torch.from_numpy(case.observed).double()[None, None], model, case.lam)
    optimum = solve(solver_type("admm")(problem), 600).solver.best_value
    return lambda x: problem.value(torch.from_numpy(np.array(x, np.float64))[None, None]), optimum


def _sporco_objective(case: Case, contender: peers.Contender) -> tuple[Callable[[np.ndarray], float], float]:
    spectrum = fft.rfft2(peers.centred_psf(case, case.observed.shape).astype(np.float64))

    def value(image: np.ndarray) -> float:
        x = image.astype(np.float64)
        residual = fft.irfft2(spectrum * fft.rfft2(x), x.shape) - case.observed
        fit = np.square(residual).sum() / 2 if case.loss == "l2" else np.abs(residual).sum()
        return float(fit + case.lam * np.sqrt((x - np.roll(x, 1, 0)) ** 2 + (x - np.roll(x, 1, 1)) ** 2).sum())

    last: dict[str, np.ndarray] = {}
    contender.run(case, contender.settings[2], 500, lambda x: last.update(x=x))
    return value, value(last["x"])


class _Enough(Exception):
    pass


def _trace(contender: peers.Contender, case: Case, setting: Any, delta: Delta) -> tuple[list[float], float]:
    """Return the lowest δ so far after each iteration, and an iteration's cost relative to other settings.

    The cost is in seconds, or is 1 if it is the same at every setting.
    """
    deltas: list[float] = []
    pace = seconds(lambda: contender.run(case, setting, 10, None), 1) / 10

    def watch(x: np.ndarray) -> None:
        deltas.append(min([delta(x), *deltas[-1:]]))
        if deltas[-1] <= LEVELS[-1] or len(deltas) * pace > _SECONDS_A_SETTING:
            raise _Enough

    with contextlib.suppress(_Enough):
        contender.run(case, setting, _MOST_ITERATIONS, watch)
    return deltas, 1.0 if contender.even_pace else pace


def _reaches(deltas: list[float], level: float) -> float:
    return next((count for count, delta in enumerate(deltas, 1) if delta <= level), math.inf)


def _race(case: Case) -> tuple[dict[str, list[float]], dict[str, str], dict[str, tuple[np.ndarray, list[float]]]]:
    """Return three dicts by solver: its seconds to each of `LEVELS`, its iterations and settings, and δ over time."""
    objectives = {"box": _our_objective(case, Box(0.0, 1.0))}
    work: dict[tuple[str, float], Callable[[], Any]] = {}
    notes, traces = {}, {}
    for solver in ("osga", "admm"):
        history, optimum = (
            peers.ours(case, solver, 1000 if solver == "osga" else 300, lambda _: None).history,
            objectives["box"][1],
        )
        contender = peers.Contender(solver.upper(), "box", (solver,), peers.ours)
        traces[contender] = {solver: ([(value - optimum) / (history[0] - optimum) for value in history[1:]], 1.0)}
    for contender in peers.peers(case):
        if contender.objective == "sporco":
            objectives["sporco"] = _sporco_objective(case, contender)
        elif contender.objective not in objectives:
            objectives["free"] = _our_objective(case, Box(-math.inf, math.inf))
        value, optimum = objectives[contender.objective]
        gap = value(peers.start(case)) - optimum
        delta = functools.partial(lambda f, low, gap, x: (f(x) - low) / gap, value, optimum, gap)
        traces[contender] = {setting: _trace(contender, case, setting, delta) for setting in contender.settings}

    curves = {}
    for contender, by_setting in traces.items():
        picked = []
        for level in LEVELS:
            setting = min(
                by_setting, key=lambda s: (_reaches(by_setting[s][0], level) * by_setting[s][1], by_setting[s][0][-1])
            )
            if math.isfinite(count := _reaches(by_setting[setting][0], level)):
                work[contender.name, level] = functools.partial(contender.run, case, setting, int(count), None)
                picked.append(f"{count}" + (f" ({setting:.2g})" if isinstance(setting, int | float) else ""))
        notes[contender.name], deltas = ", ".join(picked), by_setting[setting][0]
        shown = min(len(deltas), 50)
        pace = seconds(functools.partial(contender.run, case, setting, shown, None), 1) / shown
        curves[contender.name] = pace * np.arange(1, len(deltas) + 1), deltas
    # The timing runs are interleaved, so that a temporary slowdown of the machine affects all solvers alike.
    best = dict.fromkeys(work, math.inf)
    for _ in range(4):
        for key, run in work.items():
            for _ in range(3 if best[key] < 0.3 else 1 if best[key] < 3 or best[key] == math.inf else 0):
                begin = time.perf_counter()
                run()
                best[key] = min(best[key], time.perf_counter() - begin)
    return {name: [best.get((name, level), math.inf) for level in LEVELS] for name in notes}, notes, curves


def race(data: Path | None, plot: Path) -> None:
    """Print each solver's time to each δ on four problems, and save a plot of δ against time at `plot`."""
    shake = replace(
        cases.cropped_case(
            "motion, unknown boundary", cases.sample("camera")[60:340, 120:400], cases.kernel("motion:21,30"), 0.01
        ),
        lam=1e-3,
    )
    noisy = replace(
        cases.cropped_case("denoising", cases.sample("camera"), np.ones((1, 1)), 0.1), lam=0.08, boundary="periodic"
    )
    rows, figure = [], Figure(figsize=(11, 7.5), layout="constrained")
    colours: dict[str, str] = {}
    for case, axes in zip([*cases.paper_cases(data), shake, noisy], figure.subplots(2, 2).flat, strict=True):
        times, notes, curves = _race(case)
        fastest = np.min([row for name, row in times.items() if name not in ("OSGA", "ADMM")], axis=0)
        for name, row in times.items():
            cells = ["—" if math.isinf(own) else f"{1e3 * own:.0f}" for own in row]
            if name in ("OSGA", "ADMM"):
                cells = [
                    f"{cell} ({peer / own:.1f}×)" if math.isfinite(own + peer) else cell
                    for cell, own, peer in zip(cells, row, fastest, strict=True)
                ]
            rows.append([case.name, name, *cells, notes[name]])
            axes.loglog(*curves[name], label=name, color=colours.setdefault(name, f"C{len(colours)}"))
        axes.set(title=case.name, xlabel="seconds, at the mean pace", ylabel="δ", ylim=(5e-5, 1))
    lines = {line.get_label(): line for axes in figure.axes for line in axes.get_lines()}
    figure.legend(handles=list(lines.values()), loc="outside lower center", ncols=len(lines))
    plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(plot, dpi=90)
    header = ["case", "solver", *(f"δ = {level:.0e}" for level in LEVELS), "iterations (best setting)"]
    show("Milliseconds to δ (× as fast as the fastest peer)", header, rows)
