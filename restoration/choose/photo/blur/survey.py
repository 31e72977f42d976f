"""What is read off a photo before any blur is fitted: where there is one to undo, and what kind of scene it is."""

from functools import cached_property

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import JUDGED_PIXELS, telling_window
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.photo.blur.local import OVERVIEW, VERY_SURE, BlurMap
from restoration.choose.photo.blur.page import ink_on_paper, is_colourful
from restoration.choose.photo.blur.planes import Planes, as_stored, luma
from restoration.choose.photo.blur.spots import Spots
from restoration.steps.still import Spared

WORTH_A_SEARCH = 0.35  # The share of the windows that are blurred.
SLIGHT = 5  # Pixels across. Any lens, or the scene's own softness, may be read as such a blur.
_GRAIN = 1.6  # White noise is half as strong at half the size, but some of what shows there is the scene.
# Shares of the structure. In a still photo, the spotter seldom sees a motion in more than the second.
_SOME, _LOOKS_SHAKEN, _SURELY_SHAKEN = 0.15, 0.65, 0.8
_MOST = 0.7  # Of the frame.
_NIGHT, _DARK = 0.5, 0.25  # Half of the pixels are darker.


class Survey:
    def __init__(self, image: Tensor, blurs: BlurMap, shrink: int, white: float, can_clip: bool) -> None:
        """`image` is the photo at a size that is `shrink` times smaller."""
        self.image, self.map, self.shrink, self.can_clip = image, blurs, shrink, can_clip
        self._white = white
        self.window = telling_window(image, (1, 1, 1), JUDGED_PIXELS)
        self.part = image[:, *self.window]  # On which single PSFs are fitted.

    @cached_property
    def planes(self) -> Planes:
        return as_stored(self.part, self.can_clip)

    @property
    def grey(self) -> Tensor:
        """All of it, on [0, 1]."""
        return luma(self.image) / self._white

    @cached_property
    def spots(self) -> Spots:
        return Spots(self.grey, max(self.map.shrink // self.shrink, 1), OVERVIEW)

    @property
    def looks_shaken(self) -> bool:
        """To the spotter, which knows shakes that curl and lamps' trails. It can take fur for one."""
        return self.spots.moved_share > _LOOKS_SHAKEN

    @property
    def is_shaken(self) -> bool:
        return self.spots.moved_share > _SURELY_SHAKEN

    @cached_property
    def looks_shaken_from_afar(self) -> bool:
        """At half the size. From near by, a long shake on small print can look like a soft lens."""
        return Spots(self.grey, 2 * self.spots.shrink, OVERVIEW).moved_share > _LOOKS_SHAKEN

    @property
    def is_out_of_focus(self) -> bool:
        """All over, to both networks."""
        return self.map.is_one_lens and self.spots.moved_share < _SOME and not self.looks_shaken_from_afar

    @property
    def is_partly_moved(self) -> bool:
        """Whether the map and the spotter both see a motion, and neither sees it all over."""
        is_sure = self.map.is_moved & (self.map.certainty > VERY_SURE / 2)
        if not is_sure.any() or self.map.is_moved.mean() > 1 - _SOME or self.is_shaken:
            return False
        return self.has_clear_blur or self.spots.moved_share > _SOME

    def spared(self, length: float) -> Spared | None:
        """From a blur of that length: the parts that surely have none, if there are enough of them to be no slip."""
        if length < SLIGHT * self.spots.shrink or self.spots.sharp_share < _SOME:
            return None
        return Spared(self.spots.doubt.round(2).tolist(), self.spots.cell)

    @cached_property
    def ink(self) -> Tensor | None:
        """None unless it is a page."""
        return None if is_colourful(self.part) else ink_on_paper(self.planes.grey)

    @property
    def is_night(self) -> bool:
        """Dim, with lamps."""
        return self.can_clip and bool((self.planes.usable == 0).any()) and quantiles(self.part, 0.5)[0] < _NIGHT

    @property
    def is_dark(self) -> bool:
        return quantiles(self.image, 0.5)[0] < _DARK

    @cached_property
    def grain(self) -> float:
        """The noise as it shows at half the size, where a lens leaves little else and a JPEG has more than it seems."""
        return _GRAIN * estimate_sigma(functional.avg_pool2d(self.part, 2))

    @cached_property
    def has_soft_background(self) -> bool:
        """Defocus beside a sharp subject is taken to be meant, except on a page."""
        return bool(self.map.is_round.any()) and self.map.has_subject and self.ink is None and not self.is_shaken

    @cached_property
    def wanted(self) -> np.ndarray:
        """The nodes of the map at which there is a blur to undo."""
        return self.map.is_moved if self.has_soft_background else ~self.map.is_sharp

    @property
    def _is_long(self) -> np.ndarray:
        return self.map.shrink * self.map.lengths > SLIGHT

    @property
    def _is_moved_all_over(self) -> bool:
        """If a shake rests at one end, the reader sees only a short line, but everywhere. The spotter sees its tail."""
        return bool(self.map.is_moved.mean() > _MOST) and self.spots.moved_share > WORTH_A_SEARCH

    @cached_property
    def is_slight(self) -> bool:
        """Whether no blur of any length shows in most of the frame."""
        is_short = self.map.share(self.wanted & self._is_long) < WORTH_A_SEARCH
        return is_short and not self.is_shaken and not self._is_moved_all_over

    @property
    def has_clear_blur(self) -> bool:
        """Over much of the frame, or in one moving thing."""
        is_clear = self.map.is_moved & self._is_long & (self.map.certainty > VERY_SURE)
        return not self.is_slight or bool(is_clear.any())

    @property
    def is_suspect(self) -> bool:
        """Whether one PSF is worth a search. To the reader, a page's shaken letters can pass for other, sharp ones."""
        if self.is_slight and self.spots.shrink == 1 and self.spots.sharp_share > _MOST:
            return False
        is_mapped = self.map.share(self.wanted) >= WORTH_A_SEARCH
        return is_mapped or self.map.is_puzzled or self.ink is not None or self.looks_shaken
