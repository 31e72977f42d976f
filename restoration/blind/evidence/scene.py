"""`Evidence`: what is measured on a photo before any blur is fitted, and the plain facts that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import ANALYSIS_PIXELS, Window, informative_window
from restoration.arrays.noise import quantiles
from restoration.blind.budget import OVERVIEW_PIXELS, Budget, budget_for, reduction_to
from restoration.blind.constants import (
    DARK,
    LARGE_AREA,
    MOST_OF_AREA,
    NEARLY_WHOLE_AREA,
    NIGHT,
    NOTICEABLE_AREA,
    SLIGHT_BLUR,
)
from restoration.blind.evidence.blur_map import CERTAIN, LIKELY, BlurMap, map_blur
from restoration.blind.evidence.document import text_layer
from restoration.blind.evidence.grey import GreyImage, encoded_grey, known_pixels, linear_grey, luma
from restoration.blind.evidence.segmentation import Segmentation, segment_blur
from restoration.blind.evidence.spectrum import Spectrum, spectrum_of
from restoration.blind.evidence.summary import summary_of
from restoration.choose.plan import Plan
from restoration.choose.problems import build_model, screened_values
from restoration.choose.shared.sample import Sample
from restoration.learned.fusion_network import FusionNetwork
from restoration.noise.model import LUMA_WEIGHTS
from restoration.request import Request
from restoration.steps.base import AppliedSteps, Step
from restoration.steps.frame import Reduced
from restoration.steps.overlay import find_overlay

_SMALLEST_SUBJECT = 0.01  # Fraction of the detail. Nine in ten generated portraits have more that is surely sharp.
_WIDE_DEFOCUS = 18  # Pixels across. Wider defocus leaves nothing but noise in the finest octave.


@dataclass(frozen=True, eq=False)
class Evidence:
    """A photo at its working size, with the measurements on it, none of which ever changes.

    The blur map is made at once. It divides the frame into a grid of windows, called nodes. Every other measurement is
    made when it is first read. Every kernel and every length in blind deblurring is in pixels of `image`, unless its
    description says otherwise.
    """

    image: Tensor  # (channels, 1, height, width): encoded values, with NaN where a pixel is missing.
    # `image` before any denoising. The blur is recognised in this, because a denoised photo looks softer than it is.
    as_taken: Tensor
    reduction: int  # `image` is the photo at 1/reduction of its size.
    white: float  # The value that the networks are shown as 1.
    steps: tuple[Step, ...]  # The steps that made `image` from the photo.
    map: BlurMap
    plan: Plan  # The bounds and the noise model that every hypothesis starts from. It has no PSF, steps or findings.
    request: Request
    sample: Sample
    # Training sets this. It is called with the view, the results and the features of each gain that is predicted.
    observer: Callable[..., None] | None = None

    @property
    def budget(self) -> Budget:
        """Return the work that is allowed at this size."""
        return budget_for(self.image[0].numel())

    @property
    def can_clip(self) -> bool:
        """Return whether the values saturate at 1."""
        return self.plan.bounds[1] == 1

    @property
    def map_scale(self) -> float:
        """Return the side of one of the blur map's pixels, in working pixels."""
        return self.map.reduction / self.reduction

    @cached_property
    def window(self) -> Window:
        """Return the window of the most informative crop, on which uniform kernels are fitted."""
        return informative_window(self.image, (1, 1, 1), ANALYSIS_PIXELS)

    @property
    def crop(self) -> Tensor:
        """Return the most informative crop."""
        return self.image[:, *self.window]

    @property
    def crop_centre(self) -> np.ndarray:
        """Return the (row, column) at the centre of the most informative crop."""
        return np.array([(span.start + span.stop) / 2 for span in self.window[1:]])

    @cached_property
    def grey(self) -> GreyImage:
        """Return the crop's brightness, and the mask of its usable pixels."""
        return encoded_grey(self.crop, self.can_clip)

    def grey_under(self, gamma: str | float | None) -> GreyImage:
        """Return the crop's brightness in linear values, or in encoded ones if `gamma` is None."""
        return self.grey if gamma is None else linear_grey(self.crop)

    @cached_property
    def spectrum(self) -> Spectrum | None:
        """Return the crop's power spectrum, or None if the crop is blank."""
        return spectrum_of(encoded_grey(self.as_taken[:, *self.window], self.can_clip).values)

    @cached_property
    def text(self) -> Tensor | None:
        """Return the crop's text layer, or None if the photo is not a document."""
        return text_layer(self.crop, self.grey.values)

    def segment(self, reduction: int) -> Segmentation:
        """Return the blur segmentation of the image at 1/reduction of its size, but no finer than the blur map."""
        reduction = max(reduction, int(self.map_scale))
        return segment_blur(luma(self.as_taken) / self.white, known_pixels(self.image), reduction)

    @cached_property
    def segmentation(self) -> Segmentation:
        """Return the blur segmentation at the scale of an overview."""
        return self.segment(reduction_to(self.image[0].numel(), OVERVIEW_PIXELS))

    @property
    def has_mostly_motion(self) -> bool:
        """Return whether the segmentation finds motion in most of the picture. It can take fur for motion."""
        return self.segmentation.motion_share > MOST_OF_AREA

    @property
    def has_motion_throughout(self) -> bool:
        """Return whether the segmentation finds motion in more of the picture than fur could explain."""
        return self.segmentation.motion_share > NEARLY_WHOLE_AREA

    @cached_property
    def has_mostly_motion_at_half_size(self) -> bool:
        """Return the same for half the size. At full size, a long shake on small print can look like defocus."""
        return self.segment(2 * self.segmentation.reduction).motion_share > MOST_OF_AREA

    @property
    def is_out_of_focus(self) -> bool:
        """Return whether both networks find defocus all over, and no motion."""
        has_no_motion = self.segmentation.motion_share < NOTICEABLE_AREA
        return self.map.is_uniform_defocus and has_no_motion and not self.has_mostly_motion_at_half_size

    @property
    def is_night(self) -> bool:
        """Return whether the crop is dim and has saturated highlights."""
        has_highlights = bool((self.grey.usable < known_pixels(self.crop)).any())
        return self.can_clip and has_highlights and quantiles(self.crop, 0.5)[0] < NIGHT

    @cached_property
    def has_intentional_blur(self) -> bool:
        """Return whether there is defocus beside a sharp subject.

        No blur in a user's region is intentional, nor is the defocus of a tilted page.
        """
        blurs = self.map
        if self.request.region is not None or not blurs.is_defocus.any() or self.has_motion_throughout:
            return False
        has_subject = blurs.has_sharp_windows or self.segmentation.sharp_share > _SMALLEST_SUBJECT
        return has_subject and (self.text is None or blurs.is_uniform_defocus or not blurs.is_tilted_plane)

    @cached_property
    def unwanted_blur(self) -> np.ndarray:
        """Return the nodes of the blur map at which there is a blur to remove."""
        return self.map.is_motion if self.has_intentional_blur else ~self.map.is_sharp

    @cached_property
    def blurred_detail(self) -> np.ndarray:
        """Return how much coarse detail under unwanted blur each node of the map has. Trial crops are placed by it."""
        # The adaptive pooling runs on the CPU, because Apple's GPUs refuse sizes that do not divide.
        small = functional.avg_pool2d(self.image[:, 0], 8).nanmean(0, keepdim=True).cpu()
        detail = (small.diff(dim=1)[..., 1:].abs() + small.diff(dim=2)[:, 1:].abs()).nan_to_num()
        at_nodes = functional.adaptive_avg_pool2d(detail, self.unwanted_blur.shape)[0].numpy()
        return at_nodes * self.unwanted_blur * (self.map.certainty + 0.2)

    @property
    def defocus_probability(self) -> float:
        """Return the blur map's probability of unwanted defocus, averaged over the frame."""
        return self.map.area(self.map.is_defocus * self.unwanted_blur * self.map.certainty)

    @property
    def is_clearly_defocused(self) -> bool:
        """Return whether defocus is so likely that a search for a long shake would find only the scene's pattern."""
        return self.defocus_probability > LIKELY

    @cached_property
    def is_slight(self) -> bool:
        """Return whether most of the frame shows no blur longer than `SLIGHT_BLUR`."""
        if (
            self.map.coverage(self.unwanted_blur & self._is_more_than_slight) >= LARGE_AREA
            or self.has_motion_throughout
        ):
            return False
        # The classifier reads a shake that rests at one end as a short line, while the segmentation sees its tail.
        return not (self.map.area(self.map.is_motion) > MOST_OF_AREA and self.segmentation.motion_share > LARGE_AREA)

    @property
    def has_clear_blur(self) -> bool:
        """Return whether there is more than a slight blur, over much of the frame or in one moving object."""
        is_clear_motion = self.map.is_motion & self._is_more_than_slight & (self.map.certainty > CERTAIN)
        return not self.is_slight or bool(is_clear_motion.any())

    @property
    def _is_more_than_slight(self) -> np.ndarray:
        return self.map.reduction * self.map.lengths > SLIGHT_BLUR

    @cached_property
    def may_have_uniform_blur(self) -> bool:
        """Return whether it is worth fitting one kernel to the whole picture."""
        if self.is_slight and self.segmentation.reduction == 1 and self.segmentation.sharp_share > MOST_OF_AREA:
            return False
        is_mapped = self.map.coverage(self.unwanted_blur) >= LARGE_AREA
        # The classifier can take shaken letters for other, sharp ones, so a document is always searched.
        is_suspect = is_mapped or self.map.is_inconclusive or self.text is not None or self.has_mostly_motion
        return is_suspect and self.spectrum is not None

    @cached_property
    def main_channel(self) -> slice:
        """Return the channel that adds most to the brightness's contrast. Trials are run on it alone."""
        planes = self.crop[:, 0, ::8, ::8].nan_to_num()
        best = int((planes.std((1, 2)).cpu().numpy() * (LUMA_WEIGHTS if len(planes) == 3 else 1)).argmax())
        return slice(best, best + 1)

    @cached_property
    def features(self) -> list[float]:
        """Return what the gain predictor is told of the scene."""
        return summary_of(self)


def gather_evidence(screened: Tensor, plan: Plan, request: Request, sample: Sample, may_add_steps: bool) -> Evidence:
    """Map the blur of a (channels, 1, height, width) photo, and choose its working size.

    With `may_add_steps`, a caption that was added after the exposure is masked, and a large photo whose blur has left
    no fine detail is reduced.
    """
    top = quantiles(screened.abs() if plan.bounds[0] < 0 else screened, 0.999)[0]
    white = 1.0 if DARK < top <= 1 or not top else top
    model = build_model(plan, request, screened)

    def blur_map(image: Tensor) -> BlurMap:
        return map_blur(luma(image) / white, known_pixels(image))

    as_taken = screened if sample.noisy is None else screened_values(plan, sample.noisy.observed, request)
    overlay = find_overlay(screened, white) if may_add_steps else None
    steps: tuple[Step, ...] = (overlay,) if overlay else ()
    blurs = blur_map(AppliedSteps(steps, as_taken, model).values)
    if overlay and blurs.area(blurs.is_sharp) > 0.5:  # In a sharp photo, a sharp band is part of the scene.
        steps, blurs = (), blur_map(as_taken)
    may_reduce = may_add_steps and sample.is_whole and not budget_for(screened[0].numel()).compares_whole
    reduction = _working_reduction(blurs) if may_reduce else 1
    if reduction > 1:
        steps += (Reduced(reduction),)
    image = AppliedSteps(steps, screened, model).values
    as_taken = image if sample.noisy is None else AppliedSteps(steps, as_taken, model).values
    bare_plan = replace(plan, steps=(), findings=(), denoising=None).with_sensor(grain=plan.sensor.grain / reduction)
    bare_plan = bare_plan.with_method(fusion_version=FusionNetwork.version)
    return Evidence(image, as_taken, reduction, white, steps, blurs, bare_plan, request, sample)


def _working_reduction(blurs: BlurMap) -> int:
    """Return the factor by which a photo with this blur can be reduced without losing detail that could be restored."""
    reduction = max(blurs.reduction // 2, 1)
    if not blurs.is_uniform_defocus:
        return reduction
    diameter = blurs.reduction * np.median(blurs.lengths[blurs.is_defocus])
    return 2 * reduction if diameter >= _WIDE_DEFOCUS * reduction else reduction
