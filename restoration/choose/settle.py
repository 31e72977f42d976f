"""The one way in, for whole images, tiles and Dask arrays alike; and the one place that asks which kind an input is."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from restoration.arrays.crops import Window, most_informative
from restoration.arrays.missing import holds_no_data
from restoration.arrays.noise import quantiles
from restoration.choose import stated
from restoration.choose.measurement import recipe as measurement
from restoration.choose.photo import recipe as photo
from restoration.choose.plan import Plan
from restoration.choose.shared.sample import Sample
from restoration.formats.picture import Origin
from restoration.kernels.interface import Shape
from restoration.psf.field import Field
from restoration.psf.kernel import LeftAlone, Psf, left_alone
from restoration.request import Request

_DARK_FIELD = 0.12  # Half of the pixels of a star field or a fluorescence image are within this share of the range.


@torch.no_grad()
def make_plan(image: Tensor, request: Request) -> Plan:
    sample = Sample([image], request, is_whole=True)
    return _recipe(sample, request)(sample, request)


@torch.no_grad()
def make_plan_from_crops(crops: list[Tensor], windows: list[Window], shape: Shape, request: Request) -> Plan:
    """For an image of that (depth, height, width) that is too large to see whole. The request must know its bounds."""
    window, given = windows[most_informative(crops)], request.psf
    request = replace(request, psf=given.within(window, shape)) if isinstance(given, Psf) else request
    sample = Sample(crops, request, is_whole=False)
    plan = _recipe(sample, request)(sample, request).over(window, shape)
    return replace(plan, psf=given) if isinstance(given, Field) else plan


def _recipe(sample: Sample, request: Request) -> Callable[[Sample, Request], Plan]:
    if isinstance(request.psf, LeftAlone):
        return stated.plan_to_copy
    if all(map(holds_no_data, sample.parts)):
        return _plan_for_no_data
    if request.states_model:
        return stated.plan
    if request.subject.origin is Origin.INSTRUMENT or request.rank != 2:
        return measurement.plan
    return measurement.plan if request.subject.origin is Origin.UNKNOWN and _is_dark_field(sample) else photo.plan


def _plan_for_no_data(sample: Sample, request: Request) -> Plan:
    plan = stated.plan_to_copy(sample, replace(request, psf=left_alone(request.rank)))
    return replace(plan, findings=("An image that holds no data was left unchanged.",))


def _is_dark_field(sample: Sample) -> bool:
    """Grey, mostly dark, and with photon noise."""
    if len(sample.observed) > 1 or sample.photons is None:
        return False
    low, middle, high = quantiles(sample.clean_crop, 0.005, 0.5, 0.9995)
    return middle - low < _DARK_FIELD * (high - low)


# Former names. They go once nothing imports them.
settle, settle_on_crops = make_plan, make_plan_from_crops
