"""Making the `Plan` for an image: the one entry point for whole images, tiles and Dask arrays alike.

This is also the only place that asks which kind of image an input is.
"""

from dataclasses import replace

import torch
from torch import Tensor

from restoration.arrays.crops import Window, most_informative
from restoration.arrays.missing import holds_no_data, known_values
from restoration.choose import stated
from restoration.choose.measurement import recipe as measurement
from restoration.choose.measurement.recognition import recognise
from restoration.choose.measurement.unknown_psf import chosen_mode, with_estimated_psf
from restoration.choose.photo import recipe as photo
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import first_plan, with_resolution
from restoration.choose.shared.sample import Sample
from restoration.formats.picture import Origin
from restoration.kernels.interface import Shape
from restoration.psf.field import Field
from restoration.psf.kernel import LeftAlone, Psf, Unknown, WidefieldOrConfocal, left_alone
from restoration.request import Request


@torch.no_grad()
def make_plan(image: Tensor, request: Request) -> Plan:
    """Return the plan for a whole (channels, depth, height, width) image, with every open choice estimated from it."""
    return _plan(Sample([image], request, is_whole=True), request)


@torch.no_grad()
def make_plan_from_crops(crops: list[Tensor], windows: list[Window], shape: Shape, request: Request) -> Plan:
    """Return the plan for an image of that (depth, height, width), from the crops at those windows of it.

    The crops cannot show the whole image's range, so the request must already hold its bounds.
    """
    window, given = windows[most_informative(crops)], request.psf
    request = replace(request, psf=given.within(window, shape)) if isinstance(given, Psf) else request
    plan = _plan(Sample(crops, request, is_whole=False), request).over(window, shape)
    return replace(plan, psf=given) if isinstance(given, Field) else plan


def _plan(sample: Sample, request: Request) -> Plan:
    if isinstance(request.psf, LeftAlone):
        return stated.plan_to_copy(sample, request)
    if all(map(holds_no_data, sample.parts)):
        plan = stated.plan_to_copy(sample, replace(request, psf=left_alone(request.rank)))
        return replace(plan, findings=("An image that holds no data was left unchanged.",))
    if isinstance(request.psf, WidefieldOrConfocal):
        psf, finding = chosen_mode(sample.clean_crop, request.psf)
        request = replace(request, psf=psf)
        return _plan(Sample(sample.parts, request, sample.is_whole), request).saying(finding)
    if request.states_model:
        return with_resolution(_plan_for_stated_model(sample, request), request)
    kind, findings = recognise(sample, request)
    if kind == "photo":
        return with_resolution(replace(photo.plan(sample, request), kind=kind), request)
    as_measurement = replace(request, kind=kind).about(origin=Origin.INSTRUMENT)
    if request.subject.origin is Origin.CAMERA:  # That sample took black borders and hot pixels for part of the scene.
        sample = Sample(sample.parts, as_measurement, sample.is_whole)
    plan = measurement.plan(sample, as_measurement)
    return replace(plan, findings=(*findings, *plan.findings))


def _plan_for_stated_model(sample: Sample, request: Request) -> Plan:
    """Return the plan for `deblur`, which heeds the kind of image only for an unknown PSF and for the upper bound."""
    finds_any_psf = request.psf in (Unknown.ANY, Unknown.VOLUME)
    # A measurement has no white, so its result must not depend on its type, or on whether its values stay below 1.
    may_cut_peaks = request.box is None and sample.bounds[1] == 1
    may_cut_peaks &= not isinstance(request.psf, Psf) or request.psf.is_blur
    # Recognising an image by its pixels can take longer than the solve, so it is skipped if no peaks stand out.
    if may_cut_peaks and request.rank == 2 and request.subject.origin is not Origin.INSTRUMENT and not finds_any_psf:
        may_cut_peaks = _is_mostly_dark(sample.observed)
    if not (finds_any_psf or may_cut_peaks) or (kind := recognise(sample, request).kind) == "photo":
        return stated.plan(sample, request)
    if may_cut_peaks and request.rank > 1:
        request = request.about(has_open_top=True)
    if not finds_any_psf:
        return stated.plan(sample, request)
    bare = first_plan(sample, request, "poisson" if sample.photons else "gaussian")
    found = with_estimated_psf(sample.clean_crop, replace(bare, kind=kind, findings=()), request)
    plan = stated.plan(sample, replace(request, psf=found.psf))
    return replace(plan, findings=tuple(dict.fromkeys((*found.findings, *plan.findings))))


def _is_mostly_dark(image: Tensor) -> bool:
    """Return whether the median lies in the lowest third of the image's range."""
    values = known_values(image)
    low, high, median = torch.stack([*values.aminmax(), values[:: len(values) // 2048 | 1].median()]).tolist()
    return median - low < (high - low) / 3
