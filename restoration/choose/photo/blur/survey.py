"""What is read off a photo before any blur is fitted: where there is one to undo, and what kind of scene it is."""

from functools import cached_property

import numpy as np
from torch import Tensor

from restoration.arrays.crops import JUDGED_PIXELS, telling_window
from restoration.arrays.noise import quantiles
from restoration.choose.photo.blur.local import VERY_SURE, BlurMap
from restoration.choose.photo.blur.page import ink_on_paper, is_colourful
from restoration.choose.photo.blur.planes import Planes, as_stored

WORTH_A_SEARCH = 0.35  # The share of the windows that are blurred.
SLIGHT = 5  # Pixels across. Any lens, or the scene's own softness, may be read as such a blur.
_NIGHT = 0.5  # Half of the pixels are darker than this.


class Survey:
    def __init__(self, image: Tensor, blurs: BlurMap, shrink: int, can_clip: bool) -> None:
        """`image` is the photo at a size that is `shrink` times smaller."""
        self.image, self.map, self.shrink, self.can_clip = image, blurs, shrink, can_clip
        self.window = telling_window(image, (1, 1, 1), JUDGED_PIXELS)
        self.part = image[:, *self.window]  # On which single PSFs are fitted.

    @cached_property
    def planes(self) -> Planes:
        return as_stored(self.part, self.can_clip)

    @cached_property
    def ink(self) -> Tensor | None:
        """None unless it is a page."""
        return None if is_colourful(self.part) else ink_on_paper(self.planes.grey)

    @property
    def is_night(self) -> bool:
        """Dark, with lamps."""
        return self.can_clip and bool((self.planes.usable == 0).any()) and quantiles(self.part, 0.5)[0] < _NIGHT

    @cached_property
    def has_soft_background(self) -> bool:
        """Defocus beside a sharp subject is taken to be meant, except on a page."""
        return bool(self.map.is_round.any()) and self.map.has_subject and self.ink is None

    @cached_property
    def wanted(self) -> np.ndarray:
        """The nodes of the map at which there is a blur to undo."""
        return self.map.is_moved if self.has_soft_background else ~self.map.is_sharp

    @property
    def _is_long(self) -> np.ndarray:
        return self.map.shrink * self.map.lengths > SLIGHT

    @cached_property
    def is_slight(self) -> bool:
        """Whether the map shows no blur of any length in most of the frame."""
        return self.map.share(self.wanted & self._is_long) < WORTH_A_SEARCH

    @property
    def has_clear_blur(self) -> bool:
        """Over much of the frame, or in one moving thing."""
        is_clear = self.map.is_moved & self._is_long & (self.map.certainty > VERY_SURE)
        return not self.is_slight or bool(is_clear.any())

    @property
    def is_suspect(self) -> bool:
        """Whether one PSF is worth a search. A page always is, since shaken letters can pass for other, sharp ones."""
        return self.map.share(self.wanted) >= WORTH_A_SEARCH or self.map.is_puzzled or self.ink is not None
