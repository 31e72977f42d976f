"""Turns a `Plan` into what a solver needs, and a solver's solution back into an image."""

from torch import Tensor

from restoration.choose.plan import Plan
from restoration.model.problem import Model
from restoration.request import Request


def build_model(plan: Plan, request: Request, like: Tensor) -> Model:
    return plan.model(request, like)


def screened_values(plan: Plan, observed: Tensor, request: Request) -> Tensor:
    return plan.screened(observed, request)


def model_values(plan: Plan, screened: Tensor, request: Request) -> Tensor:
    return plan.for_model(screened, request)
