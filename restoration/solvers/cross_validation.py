"""Chooses λ under any operator, as the one whose solution best predicts measurements hidden from the solver."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from restoration import progress
from restoration.errors import InputError
from restoration.kernels.interface import LossKind
from restoration.model.problem import Problem
from restoration.solvers.base import Solver
from restoration.solvers.loop import solve

_FOLDS = 10  # Each solve hides one of so many equal parts of the measurements.
_ENOUGH_HIDDEN = 1000  # A small problem is solved for several parts, until this many measurements have been hidden.
_STEP, _MOST_STEPS = 3.0, 12  # The ratio between the λ of successive trials, and how far the search may go each way.
_ITERATIONS = 80  # For each trial, which starts from the solution of the one before.
_SLACK = 0.01  # A larger λ is preferred while its prediction error is within this share of the least.
_CLEARLY_BETTER, _BETTER = 0.02, 0.003  # Shares of the prediction error.


def cross_validated_lam(problem: Problem, solver: type[Solver]) -> float:
    """Return the λ with the least prediction error. The problem's start should be a rough solution.

    The search runs from a λ that is too large downwards. Below the best λ the error can be nearly constant, so a
    search from there would not know which way to go.

    Raises:
        InputError: if there are too few measurements, or if the hidden ones cannot be predicted from the others.
    """
    folds, guess = _folds(problem), _first_guess(problem)
    # The problem's own start has seen the hidden measurements, so the first trial starts from an empty image.
    starts = [problem.box.clip_(torch.zeros_like(problem.start))] * len(folds)
    errors: dict[int, float] = {}

    def attempt(power: int, starts: list[Tensor]) -> list[Tensor]:
        progress.advance("choosing λ", len(errors))
        trial, solutions = problem.with_lam(guess * _STEP**power), []
        for hidden, start in zip(folds, starts, strict=True):
            training = replace(trial, observed=problem.observed.masked_fill(hidden, math.nan), start=start)
            solutions.append(solve(solver(training), max(_ITERATIONS // solver.work_per_iteration, 10)).solver.best)
        errors[power] = sum(_prediction_error(problem, x, hidden) for x, hidden in zip(solutions, folds, strict=True))
        return solutions

    first = starts = attempt(0, starts)
    if errors[0] == 0:  # An empty image is predicted perfectly at any λ.
        return guess
    for power in range(-1, -1 - _MOST_STEPS, -1):
        least, starts = min(errors.values()), attempt(power, starts)
        if least < (1 - _CLEARLY_BETTER) * errors[0] and errors[power] > (1 - _BETTER) * least:
            break
    for power in range(1, 1 + _MOST_STEPS):
        if errors[power - 1] > min(errors.values()):
            break
        first = attempt(power, first)
    if max(errors.values()) < (1 + _BETTER) * min(errors.values()):
        raise InputError(
            "lam='auto' needs measurements that can be predicted from the others, and with this operator and "
            "regularizer they cannot; give a number for lam"
        )
    return guess * _STEP ** _best_power(errors)


def _best_power(errors: dict[int, float]) -> float:
    """Return the largest power of the step that predicts nearly as well as the best, interpolated between trials.

    The least error alone would choose too small a λ, because noise that a solution has fitted at the known
    measurements hardly shows at the hidden ones.
    """
    limit = (1 + _SLACK) * min(errors.values())
    power = max(tried for tried, error in errors.items() if error <= limit)
    if power + 1 not in errors:
        return power
    return power + (limit - errors[power]) / (errors[power + 1] - errors[power])


def _folds(problem: Problem) -> list[Tensor]:
    """Return disjoint masks, each of a random tenth of the known measurements."""
    known = (~problem.observed.isnan()).view(-1).nonzero()[:, 0]
    if len(known) < _FOLDS:
        raise InputError(f"lam='auto' needs at least {_FOLDS} measurements, and there are {len(known)}; give a number")
    order = torch.randperm(len(known), generator=torch.Generator().manual_seed(0), device="cpu").to(known.device)
    parts = known[order].tensor_split(_FOLDS)[: math.ceil(_FOLDS * _ENOUGH_HIDDEN / len(known))]
    nothing = torch.zeros_like(problem.observed, dtype=torch.bool)
    return [nothing.view(-1).index_fill(0, part, True).view_as(nothing) for part in parts]


def _first_guess(problem: Problem) -> float:
    """Return a large λ: that at which the start's penalty equals the loss of a poor fit."""
    penalty = problem.regularizer.with_lam(1.0).evaluate(problem.start, 0.0, None)[0].item()
    if not 0 < penalty < math.inf:
        penalty = 0.1 * problem.scale * problem.start.numel()
    # Half the start stands for an image that explains little. Zero itself has no finite Poisson loss.
    height = abs(problem.loss_value(problem.start / 2) - problem.perfect_fit()[0])
    return height / penalty or 1.0


def _prediction_error(problem: Problem, x: Tensor, hidden: Tensor) -> float:
    """Return the summed size of the errors at the hidden measurements, each divided by its expected noise."""
    expected, y = problem.expected(x), problem.observed
    error = expected.clamp(min=0).sqrt() - y.sqrt() if problem.loss == LossKind.POISSON else expected - y
    if problem.weights is not None:
        error *= problem.weights if problem.loss == LossKind.L1 else problem.weights.sqrt()
    return error[hidden].abs().sum().item()
