"""Arithmetic that works alike on Python floats and on tensors.

The recurrence and the tolerances are written once with these functions. For one problem in a box their numbers are
floats, which cost far less than tensors. For a batch they are columns of shape (problems, 1).
"""

import math
from typing import Any

import torch
from torch import Tensor

Number = Any  # A float, or a tensor with one row for each problem.
Condition = Any  # A bool, or a boolean tensor with one row for each problem.


def where(condition: Condition, chosen: Number, otherwise: Number) -> Number:
    """Return `chosen` where the condition holds, and `otherwise` elsewhere."""
    if type(condition) is Tensor:
        return torch.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def any_of(condition: Condition) -> bool:
    """Return whether the condition holds for at least one problem."""
    return bool(condition.any() if type(condition) is Tensor else condition)


def exchange(condition: Condition, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Return the two vectors, swapped for the problems where the condition holds. Neither is written to."""
    return where(condition, second, first), where(condition, first, second)


def is_finite(value: Number) -> Condition:
    """Return whether the value is neither infinite nor NaN."""
    return abs(value) < math.inf


def is_positive(value: Number) -> Condition:
    """Return whether the value is positive and finite."""
    return (value > 0) & (value < math.inf)


def minimum(first: Number, second: Number) -> Number:
    """Return the smaller value, or the first if either is NaN."""
    return where(second < first, second, first)


def maximum(first: Number, second: Number) -> Number:
    """Return the larger value, or the first if either is NaN."""
    return where(second > first, second, first)


def ratio(numerator: Number, denominator: Number) -> Number:
    """Return the quotient. Division by zero gives a value that is not finite, and no exception."""
    return numerator / denominator if type(denominator) is Tensor or denominator else numerator * math.inf


def sqrt(value: Number) -> Number:
    return value.sqrt() if type(value) is Tensor else math.sqrt(value)


def exp(value: Number) -> Number:
    return value.exp() if type(value) is Tensor else math.exp(value)


def hypot(first: Number, second: Number) -> Number:
    return torch.hypot(first, second) if type(first) is Tensor else math.hypot(first, second)
