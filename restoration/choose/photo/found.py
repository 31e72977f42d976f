"""A former name. It goes once nothing imports it."""

from torch import Tensor

from restoration.blind.planning import with_single_psf
from restoration.choose.plan import Plan
from restoration.choose.shared.sample import Sample
from restoration.request import Request


def with_one_psf(screened: Tensor, plan: Plan, request: Request) -> tuple[Plan, bool]:
    return with_single_psf(screened, plan, request, Sample([screened], request, is_whole=True))
