"""Quick trials of a plan on a crop of the photo, scored by the judge."""

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.crops import Window
from restoration.arrays.missing import fill_missing
from restoration.choose.photo.blur import planes
from restoration.choose.photo.blur.page import edge_area
from restoration.choose.photo.blur.shake import refitted
from restoration.choose.photo.judging import LONG, attempt, judged
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import PHOTO_WHITE
from restoration.choose.shared.strength import with_noise_level
from restoration.psf.kernel import Psf, normalised
from restoration.request import Request

PROMISING = 0.0  # The gain in dB that the judge must expect of a candidate, on a crop.
PROMISING_IF_SLIGHT = 0.5  # Nearly any photo can be made a little crisper, and is better left to the bit.
SURELY_RIGHT = 4.2  # A gain in dB that a wrong PSF seldom gets.
CROPS = 4  # On so many a large photo's finalists are judged.
FAIRLY_RIGHT = 2.8  # On every one of them, this gain says as much as the other does on one.
_CROP_SIDE, _TRUSTED_LENGTH = 256, 20
CLEARLY_BETTER, _FAR_BETTER, _MOST_DOUBLINGS = 0.6, 1.5, 2  # The first two are in dB.


class Trial(NamedTuple):
    gain: float  # In dB, as the judge expects it.
    edges: float  # The area of the result's, over that of the photo's.


def _plainly(plan: Plan) -> Plan:
    return plan.with_sensor(noise="gaussian", gamma=None).with_method(solver="unrolled", lam=1.0)


class Trials:
    def __init__(self, values: Tensor, white: float, interest: np.ndarray, request: Request) -> None:
        """`interest` is a coarse map of where there is a blur to undo."""
        self._values, self._white, self._interest = values, white, interest
        self.request = replace(request, loss=None, max_iter=None, tol=None, boundary="unknown")
        self._done: dict[tuple[bytes, str], Trial] = {}

    @cached_property
    def _worth(self) -> np.ndarray:
        """The interest, times the detail that is there."""
        rows, columns = (size // 8 for size in self._values.shape[2:])
        small = functional.adaptive_avg_pool2d(self._values[:, 0], (rows, columns)).nanmean(0, keepdim=True)
        detail = small.diff(dim=1)[..., 1:].abs() + small.diff(dim=2)[:, 1:].abs()
        worth = functional.adaptive_avg_pool2d(detail.nan_to_num(), self._interest.shape)[0].cpu().numpy()
        return worth * self._interest

    def crops(self, count: int, reach: int) -> list[Window]:
        """Where there is most detail to bring back, well apart from each other."""
        shape = np.array(self._values.shape[2:])
        sides = np.minimum(shape, max(_CROP_SIDE, 3 * reach))
        if 1.5 * sides.prod() >= shape.prod():
            return [(slice(0, 1), *(slice(0, size) for size in shape.tolist()))]
        places = (
            np.moveaxis(np.indices(self._interest.shape), 0, -1)
            / np.maximum(np.subtract(self._interest.shape, 1), 1)
            * shape
        )
        closeness = (np.abs(places[:, :, None, None] - places) < sides / 2).all(-1)
        worth, windows = (closeness * self._worth).sum((2, 3)), []
        for _ in range(count):
            place = places[np.unravel_index(worth.argmax(), worth.shape)]
            corner = (place - sides / 2).clip(0, shape - sides).astype(int)
            windows.append((slice(0, 1), *map(slice, corner.tolist(), (corner + sides).tolist())))
            worth *= np.minimum(np.linalg.norm((places - place) / shape, axis=-1) / 0.5, 1) ** 2
        return windows

    def _trial(self, crop: Tensor, plan: Plan) -> Trial:
        picture = attempt(crop, plan, self.request)[0]
        gains = judged(crop, picture, self._white, self.request.backend).gain
        if (leaning := plan.leaning(crop)) is not None:  # What is put back as it was does not count.
            weights = functional.adaptive_avg_pool2d(leaning.exp(), (gains.shape[2], gains.shape[3])) ** 4
            gains = gains * weights / weights.mean().clamp(min=1e-6)
        return Trial(gains.mean().item(), edge_area(picture) / (edge_area(fill_missing(crop)) or 1))

    def _crop(self, reach: int, shrink: int, place: int = 0) -> tuple[Window, Tensor]:
        window = self.crops(place + 1, max(reach, shrink * _CROP_SIDE // 3))[-1]
        return window, functional.avg_pool2d(self._values[:, *window], shrink)

    def of_psfs(self, psfs: list[Psf], plan: Plan, shrink: int = 1) -> list[Trial]:
        """All on one crop, at a size that is `shrink` times smaller. The PSFs are for that size."""
        window, crop = self._crop(shrink * max(max(psf.shape) for psf in psfs), shrink)
        plan = _plainly(plan)
        if plan.bounds[1] == 1 and (crop >= PHOTO_WHITE).any():
            plan = plan.with_sensor(white=PHOTO_WHITE)
        trials: list[Trial] = []
        for psf in psfs:
            progress.advance("trying blurs", len(trials), len(psfs))
            # A long PSF's faults ring further, and must not lose it the trial to a part of itself.
            doubted = replace(psf, error=psf.error * max(psf.length / _TRUSTED_LENGTH, 1))
            if (key := (psf.each.tobytes(), repr((window, shrink)))) not in self._done:
                self._done[key] = self._trial(crop, with_noise_level(crop, replace(plan, psf=doubted), self.request))
            trials.append(self._done[key])
        return trials

    def restored_plane(self, plan: Plan, plane: Tensor, psf: Psf) -> Tensor:
        """For a grey plane on any scale."""
        image = plane[None, None].contiguous()
        plan = replace(_plainly(plan), psf=psf, bounds=(-math.inf, math.inf)).with_sensor(white=None)
        return attempt(image, with_noise_level(image, plan, self.request), self.request)[0][0, 0]

    def _gain(self, plan: Plan, place: int = 0) -> float:
        """On the crop of that number."""
        progress.advance("tuning", 0)
        shrink = 2 if plan.psf.length > LONG else 1
        window, crop = self._crop(max(plan.psf.shape), shrink, place)
        return self._trial(crop, plan.within(window, self._values.shape[1:]).reduced(shrink)).gain

    def suits_other_crops(self, plan: Plan) -> bool:
        """The first says little of the photo's far corners."""
        return all(self._suits(plan, place) for place in range(1, CROPS))

    def _suits(self, plan: Plan, place: int) -> bool:
        """A crop may have little to gain. Then a PSF that is fitted to that crop does no better."""
        if not 0 < (gain := self._gain(plan, place)) < FAIRLY_RIGHT or plan.psf.varies:
            return gain >= FAIRLY_RIGHT
        crop = self._crop(max(plan.psf.shape), 1, place)[1]
        seen = planes.as_stored(crop, plan.bounds[1] == 1) if plan.sensor.gamma is None else planes.in_light(crop)
        own = replace(normalised(refitted(plan.psf.centred(), *seen, self.request.backend)), error=plan.psf.error)
        return self._gain(replace(plan, psf=own), place) < gain + CLEARLY_BETTER

    def tuned(self, plan: Plan, other: Plan | None, least: float) -> tuple[Plan, float]:
        """It, or the other if that is clearly better, with its gain and the strength that the judge likes best.

        The worse a PSF, the more strength it needs. Below the `least` gain, none is tried.
        """
        best = self._gain(plan)
        if other is not None and (found := self._gain(other)) > best + CLEARLY_BETTER:
            plan, best = other, found
        # The judge would smooth a short shake's result too much, so there it must gain far more, unless it harms.
        margin = CLEARLY_BETTER if plan.psf.varies or plan.psf.length > LONG or best < 0 else _FAR_BETTER
        may_double = plan.is_learned and self.request.finds_lam and best >= least
        for _ in range(_MOST_DOUBLINGS if may_double else 0):
            stronger = plan.with_method(sigma=2 * plan.method.sigma)
            if best > SURELY_RIGHT or (found := self._gain(stronger)) < best + margin:
                break
            plan, best = stronger, found
        return plan, best
