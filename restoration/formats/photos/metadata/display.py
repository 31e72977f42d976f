"""The geometry of a photo as it is displayed, which is how every output stores it."""

from typing import NamedTuple


class Display(NamedTuple):
    """A photo's displayed size in pixels, and the EXIF orientation (1 to 8) under which the input stored it."""

    width: int
    height: int
    orientation: int

    @property
    def swaps_axes(self) -> bool:
        """Return whether the input's rows are displayed as columns."""
        return self.orientation >= 5

    def size(self, width: float, height: float) -> tuple[float, float]:
        """Return the displayed width and height of a box in the stored photo."""
        return (height, width) if self.swaps_axes else (width, height)

    def point(self, x: float, y: float) -> tuple[float, float]:
        """Return where a point of the stored photo is displayed. Coordinates run from 0 to 1 along each side."""
        x, y = self.size(x, y)
        return 1 - x if self.orientation in (2, 3, 6, 7) else x, 1 - y if self.orientation in (3, 4, 7, 8) else y
