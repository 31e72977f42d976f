"""The pixels from which a plan is estimated, with the statistics that several estimates share."""

import math
from functools import cached_property

from torch import Tensor

from restoration.arrays.crops import ANALYSIS_PIXELS, informative_crop, most_informative
from restoration.choose.shared.box import choose_box
from restoration.choose.shared.photons import FEW_PHOTONS, Photons, detector_limit, fit_photons
from restoration.formats.picture import Origin
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.steps.impulses import BILEVEL_SHARE, without_impulses
from restoration.steps.outliers import without_hot_pixels
from restoration.steps.padding import without_padding

_RINGING = 0.15  # Fraction of the range. JPEG moves a bilevel picture's black and white by less than this.


def data_bounds(observed: Tensor, request: Request) -> tuple[float, float]:
    """Return the (lower, upper) bounds of the solution that the pixels suggest."""
    lower, upper = choose_box(without_impulses(observed) if request.drops_impulses else observed)
    return 0.0 if request.counts_photons else float(lower), float(upper)


class Sample:
    """The whole image, or several crops of one that is too large to see whole.

    `observed` is the most informative of the `parts`, and `bounds` holds for the whole image. If the parts have been
    denoised, `noisy` is the sample that they came from.
    """

    def __init__(self, parts: list[Tensor], request: Request, is_whole: bool, noisy: "Sample | None" = None) -> None:
        self.parts, self.is_whole, self.noisy, self._request = parts, is_whole, noisy, request
        self.observed: Tensor = parts[most_informative(noisy.parts if noisy else parts)]
        self.bounds: tuple[float, float] = (
            noisy.bounds if noisy else request.known_bounds or data_bounds(self.observed, request)
        )

    @cached_property
    def _crop(self) -> Tensor:
        return informative_crop(self.observed, (1, 1, 1), ANALYSIS_PIXELS)

    @cached_property
    def clean_crop(self) -> Tensor:
        """Return a crop for estimating the noise, with NaN at the padding and hot pixels that would mislead."""
        crop, psf = self._crop, self._request.psf
        crop = crop if self._request.subject.origin is Origin.CAMERA else without_padding(crop)
        return without_hot_pixels(crop, psf) if isinstance(psf, Psf) else crop

    @cached_property
    def _extent(self) -> tuple[Tensor, Tensor]:
        """Return the crop's lowest value and its range."""
        darkest = self._crop.nan_to_num(math.inf).min()
        return darkest, self._crop.nan_to_num(-math.inf).max() - darkest

    def _black_and_white(self) -> tuple[Tensor, Tensor]:
        """Return masks of the crop's black and white pixels. `clean_crop` could mask them as padding or hot pixels."""
        darkest, span = self._extent
        levels = (self._crop - darkest) / span
        return levels < _RINGING, levels > 1 - _RINGING

    @cached_property
    def is_dithered(self) -> bool:
        """Return whether the image alternates between black and white, with hardly any grey.

        Hot pixels and labels are too few to count, and a dim image under impulse noise is seldom exactly black.
        """
        is_black, is_white = self._black_and_white()
        is_bilevel = (is_white | is_black).float().mean() > 1 - BILEVEL_SHARE
        alternates = (is_white[..., 1:] & is_black[..., :-1]).float().mean() > BILEVEL_SHARE
        return bool(is_bilevel & alternates & (3 * (self._crop == self._extent[0]).sum() > is_black.sum()))

    def _is_line_art(self) -> bool:
        """Return whether white pixels outnumber grey ones and join up into strokes.

        Photon counts grow rarer towards the highest, and single photons are scattered.
        """
        is_black, is_white = self._black_and_white()
        is_grey = ~(is_black | is_white | self._crop.isnan())
        pairs = (is_white[..., 1:] & is_white[..., :-1]).sum() + (is_white[..., 1:, :] & is_white[..., :-1, :]).sum()
        return bool(is_grey.sum() < is_white.sum() < 2 * pairs)

    @cached_property
    def photons(self) -> Photons | None:
        """Return the camera's gain and offset, or None if the noise is not photon noise."""
        if self.is_dithered:
            return None
        crop = self.clean_crop
        # Clipped pixels show no noise, so they are left out of the fit.
        top = detector_limit(crop) if self._request.subject.origin is not Origin.CAMERA and len(crop) == 1 else None
        photons = fit_photons(crop if top is None else crop.masked_fill(crop >= top, math.nan))
        # The edges of white strokes on black vary as a few photons do. A label on real data is far brighter than that.
        is_dim = photons is not None and self._extent[1] < FEW_PHOTONS * photons.gain
        return None if is_dim and self._is_line_art() else photons

    def reaches(self, level: float) -> bool:
        """Return whether any pixel of any part is at or above that level."""
        return any((part >= level).any() for part in self.parts)
