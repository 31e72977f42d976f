"""Merges frames into one result: it chooses the method, runs it, and reports what was done."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import fill_missing, known_values
from restoration.choose.measurement.recognition import recognise
from restoration.choose.plan import Action, Plan
from restoration.choose.planning import make_plan
from restoration.choose.report import reported
from restoration.choose.shared.sample import Sample
from restoration.errors import InputError, warn
from restoration.merging.averaging import mean_in_focus, mean_of_measurements, mean_of_photos
from restoration.merging.burst import Burst
from restoration.merging.comparison import Blurs, Comparison, compare_frames
from restoration.merging.joint import better_gamma, solve_jointly
from restoration.merging.records import Frames, Merged, as_merged
from restoration.merging.shadows import without_noise_bias
from restoration.model.light import light_curve
from restoration.options import Options, is_auto
from restoration.pipeline.batch import restore_array
from restoration.pipeline.extent import by_amount, plan_and_restore
from restoration.provenance.checks import Excerpt, Figures, changing_part
from restoration.provenance.record import MergeMethod, Merging
from restoration.psf.kernel import Psf, no_blur
from restoration.request import Request
from restoration.result import Callback, Restoration

_NOISY = 0.006  # Fraction of the range. If single frames have this much noise, their mean is denoised.
_HOW = {
    MergeMethod.JOINT: "each with its own blur",
    MergeMethod.PHOTO_MEAN: "leaving out whatever moved",
    MergeMethod.MEASUREMENT_MEAN: "by a mean that keeps the flux",
    MergeMethod.FOCUS: "taking each part where it is in focus",
}


def _colours_of(mosaic: Tensor) -> Tensor:
    """Return a Bayer mosaic's four colours as channels of half the size, so that resampling never mixes them."""
    even = functional.pad(mosaic, (0, mosaic.shape[3] % 2, 0, mosaic.shape[2] % 2), value=math.nan)
    return functional.pixel_unshuffle(even, 2).flatten(0, 1)[:, None]


class Merger:
    """One merge of two or more frames. `reference` is a frame's index, or None if it is to be chosen."""

    def __init__(self, frames: Frames, reference: int | None, callback: Callback | None) -> None:
        self._is_mosaic, self._callback = frames.is_mosaic, callback
        in_colours = frames._replace(load=lambda index: _colours_of(frames.load(index)))
        self._burst = Burst(in_colours if frames.is_mosaic else frames, reference)
        self._layout, self._given, self._like = frames.setting(self._burst.reference)
        request = self._given
        if request.rank != 2:
            raise InputError(f"merge takes frames with 2 spatial axes, but the PSF has {request.rank}")
        for region in request.regions:
            region.window(self._layout.volume)  # This refuses a region outside the frame before the work is done.
        self._reference = self._batch(self._burst.image)
        kind, self._kind_findings = recognise(Sample([self._reference[0]], request, is_whole=True), request)
        # A region and an amount limit the change to the reference frame, so they apply at the very end.
        self._request = replace(request, region=None, amount=1.0, kind=kind)

    def run(self) -> Merged:
        """Return the merged picture as a tensor, with its PSF as a NumPy array."""
        burst = self._burst
        method, result = self._merged()
        for reason in burst.reasons():
            warn(f"dropped {reason}")
        findings = " ".join(filter(None, (*self._summary(method), *self._kind_findings, result.findings)))
        merging = Merging(method=method, frames=len(burst.names), reference=burst.reference, used=tuple(burst.usable))
        result = replace(self._against_reference(result, merging), findings=findings)
        return as_merged(result, reference=merging.reference, used=merging.used, dropped=burst.dropped)

    def _merged(self) -> tuple[MergeMethod, Restoration]:
        """Return the method that suits the frames, and its result."""
        burst, kind = self._burst, self._request.kind
        is_photo = kind == "photo" and not (self._layout.batch_axes or self._is_mosaic)
        comparison = Comparison(Blurs.ALIKE, 0.0) if kind == "astronomy" else compare_frames(burst)
        if comparison.blurs is Blurs.FOCUS:
            return MergeMethod.FOCUS, self._from_mean(mean_in_focus(burst, is_photo))
        if not is_photo:
            return MergeMethod.MEASUREMENT_MEAN, self._from_mean(mean_of_measurements(burst))
        if comparison.blurs is Blurs.ALIKE or not self._request.finds_psf:
            return MergeMethod.PHOTO_MEAN, self._from_photos(comparison.noise)
        return MergeMethod.JOINT, self._from_joint_problem()

    def _batch(self, image: Tensor) -> Tensor:
        """Return an image of the burst as the batch that the pipeline takes."""
        _, height, width = self._layout.volume
        if self._is_mosaic:
            image = functional.pixel_shuffle(image.unflatten(0, (-1, 4))[:, :, 0], 2)[..., :height, :width]
        return image.to(self._like).reshape(-1, self._layout.channels, 1, height, width)

    def _restored(self, image: Tensor, request: Request, **more: Any) -> Restoration:
        values = self._layout.join(self._batch(image))
        return restore_array(values, self._layout, request, values.isnan(), self._callback, **more)

    def _pixels(self, result: Restoration) -> Tensor:
        return self._layout.split(result.image)[0].to("cpu", torch.float32)

    def _summary(self, method: MergeMethod) -> list[str]:
        burst = self._burst
        used, count, name = len(burst.usable), len(burst.names), burst.names[burst.reference]
        if used == 1:
            sentences = [f"Restored {name} alone, because the other frames are too blurred to add to it."]
        else:
            sentences = [f"Merged {f'{used} of ' * (used < count)}{count} frames onto {name}, {_HOW[method]}."]
            sentences += [f"Passed over the {len(burst.unused)} most blurred."] * bool(burst.unused)
        return sentences + [f"Dropped {reason}." for reason in burst.reasons()]

    def _from_photos(self, noise: float) -> Restoration:
        """Return the restored mean of photos that share one blur, and that each have about this much noise."""
        burst, request = self._burst, self._request
        darkest, brightest = (float(end) for end in known_values(burst.image).aminmax())
        if not noise > _NOISY * (brightest - darkest):
            return self._from_mean(mean_of_photos(burst, fill_missing(burst.image))[0])
        denoised = self._restored(burst.image, replace(request, psf=no_blur(2), resolution=Options.resolution))
        mean, own_noise = mean_of_photos(burst, fill_missing(self._pixels(denoised)))
        if darkest >= 0 and brightest <= 1:  # Otherwise the values are no camera's finished ones.
            gamma = (request.subject.gamma or "srgb") if is_auto(request.gamma) else request.gamma
            mean = without_noise_bias(mean, own_noise, light_curve(gamma))
        return self._from_mean(mean, is_noisy=True)

    def _from_mean(self, mean: Tensor, is_noisy: bool = False) -> Restoration:
        """Return the mean restored as one image. That of noisy frames is denoised even if little noise is left."""

        def restore_one(image: Tensor, request: Request, callback: Callback | None, plan: Plan | None) -> Any:
            plan = plan or make_plan(image, request)
            if plan.action is Action.COPY and is_noisy and any(request.noise_reduction):
                request = replace(request, psf=no_blur(2))
                plan = replace(make_plan(image, request), findings=("Removed the remaining noise.",))
            elif plan.action is Action.COPY:
                plan = replace(plan, findings=())  # They would call the picture unchanged.
            return plan_and_restore(image, request, callback, plan)

        if (box := self._request.known_bounds) is not None:  # Resampling overshoots at edges.
            mean.clamp_(*box)
        return self._restored(mean, self._request, restore_one=restore_one)

    def _from_joint_problem(self) -> Restoration:
        """Return the solution of the joint problem, which reports the reference frame's blur as its PSF."""
        burst, request = self._burst, self._request
        results = [self._restored(burst.image, replace(request, resolution=Options.resolution))]
        estimate, gamma = self._pixels(results[0]), request.gamma
        if is_auto(gamma):
            own = request.subject.gamma or "srgb"
            is_open = results[0].bounds == (0, 1) and own != 1
            gamma = better_gamma(burst, estimate, (None, own), request.backend) if is_open else None

        def deconvolve(image: Tensor, psf: Psf) -> Tensor:
            within = request.about(box=results[0].bounds)
            results[1:] = [self._restored(image, replace(within, psf=psf, gamma=gamma, noise="gaussian"))]
            return self._pixels(results[1])

        solved = solve_jointly(burst, estimate, gamma, request.backend, deconvolve)
        if solved.frames == 1:
            return results[0]
        psf, result = solved.psf, results[1]
        return replace(
            result,
            image=self._layout.join(self._batch(solved.image)),
            findings=f"That frame's blur was about {psf.length:.0f} pixels long.",
            account=replace(result.account, plans=[replace(result.account.plans[0], psf=psf)]),
        )

    def _against_reference(self, result: Restoration, merging: Merging) -> Restoration:
        """Return the result limited to the region and the amount, with checks that refer to the reference frame."""
        request, shape = self._given, self._layout.volume
        whole, batch = tuple(slice(0, size) for size in shape), self._layout.split(result.image)
        if request.region is not None:
            inside = self._reference.lerp(batch, batch.new_tensor(request.region.shares(whole, shape)))
            batch = torch.where(self._reference.isnan(), batch, inside)
        if request.amount < 1:
            batch = by_amount(self._reference, batch, request.amount)
        # The solver saw other data than the user gave, so its objective and its predictions would mislead.
        result = replace(result, objective=math.nan, lower_bound=-math.inf, confidence=None, expected_gain=None)
        checked, plans = changing_part(request, whole, shape), result.account.plans
        excerpts = [
            Excerpt.of(before, replace(result, image=after), plan, request, whole, checked)
            for before, after, plan in zip(self._reference, batch, plans, strict=True)
        ]
        # No PSF describes a frame of a focus stack, so only the flux can be checked against it.
        images = [Figures(*one.sums.tolist()) if merging.method is MergeMethod.FOCUS else one for one in excerpts]
        account = replace(result.account, request=request, images=images, merging=merging)
        used = reported(plans, request, is_batch=bool(self._layout.batch_axes))
        result = replace(result, psf=used["psf"], field=used["field"])
        return replace(result, image=self._layout.join(batch), changed=request.amount > 0, account=account)
