"""Cutting an image into tiles that can be restored apart, with one λ, PSF and box for all of them."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from osga_torch import Status
from osga_torch.box import has_float64
from restoration import progress
from restoration.arrays.crops import ANALYSIS_PIXELS, Window, candidate_windows, relative_to
from restoration.arrays.layout import Layout
from restoration.choose.plan import Action, Plan
from restoration.choose.planning import make_plan, make_plan_from_crops
from restoration.choose.regions import plan_for_regions_from_crops
from restoration.errors import InputError, naming_channel
from restoration.learned.denoising import DENOISER_HALO
from restoration.learned.fusion_network import CELL
from restoration.learned.tiling import FUSION_HALO
from restoration.pipeline import extent
from restoration.pipeline.batch import check_image, observations
from restoration.provenance.checks import Excerpt, changing_part
from restoration.psf.kernel import ChannelPsfs, Psf, Unknown
from restoration.request import Request
from restoration.result import LEAST_FINISHED_FIRST, Restoration

_DEFAULT_SIDE = {1: 1 << 20, 2: 1024, 3: 128}  # Pixels, by the number of spatial axes.
# The largest (depth, height, width) that each kind of estimated PSF can have.
_LONGEST_UNKNOWN = {
    Unknown.MOTION: (1, 86, 86),
    Unknown.ANY: (1, 150, 150),
    Unknown.STARS: (1, 41, 41),
    Unknown.BEADS: (41, 65, 65),
    Unknown.VOLUME: (41, 65, 65),
}
_MAPPED_PIXELS = 2**24  # A photo up to this size is seen whole once, so that a blur that varies can be found.
_TV_REACH = 16  # Pixels beyond the blur's own reach over which TV still carries an edge's influence.
# Under an estimated PSF, a tile's edge leaves echoes over this many of the PSF's widths. The second limit is in pixels
# of the solve, and bounds a tile's memory.
_ECHOES, _LONGEST_ECHO = 8, 448


class Tile(NamedTuple):
    """One piece of the work."""

    image: int  # The index of its image in the batch.
    core: Window  # The pixels that are kept. The cores cover the image without overlap.
    window: Window  # The pixels that are solved: the core with its halo.

    @property
    def core_in_window(self) -> Window:
        return relative_to(self.core, self.window)


def check_tileable(request: Request) -> None:
    """Raise `InputError` if the request's boundary condition cannot hold for a tile."""
    if request.boundary != "unknown":
        raise InputError(f"tiles are solved under the unknown boundary, not {request.boundary!r}")


def halos(layout: Layout, psfs: Sequence[Psf | ChannelPsfs | Unknown]) -> list[int]:
    """Return the halo in pixels for each axis. It spans twice the widest PSF, as deblurring reaches past the blur."""
    sizes = np.max([_LONGEST_UNKNOWN[psf] if isinstance(psf, Unknown) else psf.shape for psf in psfs], 0).tolist()
    spatial = dict(zip(layout.spatial_axes, sizes[-layout.rank :], strict=True))
    return [2 * (spatial[axis] - 1) + _TV_REACH if axis in spatial else 0 for axis in range(len(layout.shape))]


def planned_halos(layout: Layout, plans: list[Plan]) -> list[int]:
    """Return the halos for the PSFs of these plans, wide enough for the networks that they use too."""
    plans = [one for plan in plans for one in plan.for_each_region]
    psfs = [part.psf for plan in plans for part in plan.components or [plan]]
    fused = [plan for plan in plans if plan.action is Action.FUSE]
    least = max((plan.reduction * FUSION_HALO for plan in fused), default=0)
    least = max(least, DENOISER_HALO if any(plan.denoising for plan in plans) else 0)
    least += max((step.context for plan in plans for step in plan.steps), default=0)
    result = [halo and max(halo, least) for halo in halos(layout, psfs)]
    for plan in fused:
        sizes = np.max([part.psf.shape for part in plan.components], 0)
        for axis, size in zip(layout.spatial_axes, sizes[-layout.rank :].tolist(), strict=True):
            result[axis] = max(result[axis], plan.reduction * min(_ECHOES * size, _LONGEST_ECHO))
    return result


def planned_grid(plans: list[Plan]) -> int:
    """Return the side in pixels of the coarsest cells that these plans work in. Fusion may halve the picture again."""
    return max((2 * CELL * plan.reduction for plan in plans if plan.action is Action.FUSE), default=1)


def default_side(layout: Layout, request: Request) -> int:
    """Return a tile's side in pixels, large enough that the halo is not most of the work."""
    return max(_DEFAULT_SIDE[layout.rank], 2 * max(halos(layout, [request.psf])))


@dataclass(frozen=True)
class Tiling:
    """The tiles of an array, numbered in C order. Each is one chunk of the Zarr store."""

    layout: Layout
    side: int
    halos: list[int]
    grid: int = 1  # Windows are widened to multiples of this, so that networks see the whole image's cells in each.

    @property
    def chunks(self) -> tuple[int, ...]:
        layout = self.layout
        return tuple(
            min(size, self.side) if axis in layout.spatial_axes else size if axis == layout.channel_axis else 1
            for axis, size in enumerate(layout.shape)
        )

    @property
    def _counts(self) -> list[int]:
        return [math.ceil(size / chunk) for size, chunk in zip(self.layout.shape, self.chunks, strict=True)]

    def cores_of(self, image: int) -> Iterator[Window]:
        """Yield the core of each tile of one image of the batch."""
        tiles = (self[number] for number in range(len(self)))
        return (tile.core for tile in tiles if tile.image == image)

    def __len__(self) -> int:
        return math.prod(self._counts)

    def __getitem__(self, number: int) -> Tile:
        place, shape = [int(index) for index in np.unravel_index(number, self._counts)], self.layout.shape
        core = [slice(i * n, min((i + 1) * n, size)) for i, n, size in zip(place, self.chunks, shape, strict=True)]
        window = [*map(self._widened, core, self.halos, shape)]
        image = 0
        for axis in self.layout.batch_axes:
            image = image * shape[axis] + place[axis]
        return Tile(image, tuple(core), tuple(window))

    def _widened(self, core: slice, halo: int, size: int) -> slice:
        grid = self.grid if halo else 1
        return slice(max((core.start - halo) // grid * grid, 0), min(math.ceil((core.stop + halo) / grid) * grid, size))


def image_windows(layout: Layout) -> list[Window]:
    """Return the window of each image in the batch."""
    ranges = [
        [slice(i, i + 1) for i in range(size)] if axis in layout.batch_axes else [slice(0, size)]
        for axis, size in enumerate(layout.shape)
    ]
    return list(itertools.product(*ranges))


def sample_windows(layout: Layout, image: Window, request: Request) -> list[Window]:
    """Return the crops of one image from which its plan is estimated. They are those of an untiled restoration."""
    regions = request.regions if isinstance(request.psf, Unknown) else filter(None, [request.region])
    frames = [region.window(layout.volume) for region in regions] or [tuple(slice(0, size) for size in layout.volume)]
    crops = [crop for frame in frames for crop in _crops_of(frame, request)]
    placed = [dict(zip(layout.spatial_axes, crop[-layout.rank :], strict=True)) for crop in crops]
    return [tuple(spatial.get(axis, whole) for axis, whole in enumerate(image)) for spatial in placed]


def _crops_of(frame: Window, request: Request) -> list[Window]:
    """Return the (depth, height, width) windows from which the plan for that part of an image is estimated."""
    shape = tuple(part.stop - part.start for part in frame)
    if not request.needs_samples:
        crops = [tuple(slice(0, 1) for _ in shape)]
    elif request.psf is Unknown.ANY and math.prod(shape) <= _MAPPED_PIXELS:
        crops = [tuple(slice(0, size) for size in shape)]
    elif isinstance(request.psf, Unknown) or not request.states_model:
        crops = candidate_windows(shape, (1, 1, 1), ANALYSIS_PIXELS)
    else:
        crops = candidate_windows(shape, request.psf.shape)
    return [
        tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(frame, crop, strict=True)) for crop in crops
    ]


def observe(pixels: np.ndarray, mask: np.ndarray | None, layout: Layout, device: Any = "cpu") -> Tensor:
    """Return a window of one image as a (channels, depth, height, width) tensor, with NaN at missing pixels."""
    image = observations(pixels, layout.resized(pixels.shape), mask, quiet=True)[0]
    return image.to(device, image.dtype if has_float64(torch.device(device)) else torch.float32)


def plan_from_samples(crops: list[Tensor], windows: list[Window], layout: Layout, request: Request) -> Plan:
    """Return the plan for a whole image, from its crops at those windows of the array."""
    if not request.needs_samples:  # The one pixel that was read only gives the type, and may well be a missing one.
        crops = [crop.nan_to_num(0.0) for crop in crops]
    is_whole = len(crops) == 1 and crops[0].shape[1:] == layout.volume
    if is_whole and request.psf is Unknown.ANY and request.region is None:
        # The image gets the plan of an untiled job, which may work at a reduced size.
        return make_plan(crops[0], request).over(layout.spatial(windows[0]), layout.volume)
    by_region = request.region is not None and isinstance(request.psf, Unknown)
    make = plan_for_regions_from_crops if by_region else make_plan_from_crops
    return make(crops, [*map(layout.spatial, windows)], layout.volume, request)


def restore_tile(
    observed: Tensor, layout: Layout, tile: Tile, request: Request, plan: Plan
) -> tuple[np.ndarray, Restoration, Excerpt]:
    """Restore a tile's window by its own part of the plan.

    Return its pixels in the array's axes, a result without arrays, and the excerpt from which it is checked.
    """
    window = layout.spatial(tile.window)
    with progress.unheard(), naming_channel(request.subject.channel_of(tile.image)):
        check_image(observed, request)
        result = extent.restore_window(observed, window, layout.volume, request, plan)
    core, checked = layout.spatial(tile.core_in_window), changing_part(request, window, layout.volume)
    excerpt = Excerpt.of(observed, result, plan, request, core, checked)
    picture = layout.resized([part.stop - part.start for part in tile.window]).join(result.image).cpu().numpy()
    return picture, replace(result, image=None, psf=None, field=None, confidence=None, history=[], fit=None), excerpt


def joint_status(statuses: Iterable[Status]) -> Status:
    """Return the status of the least finished tile. A gap that is proven for each is not proven for the image."""
    status = min(statuses, key=LEAST_FINISHED_FIRST.index)
    return Status.SETTLED if status == Status.CONVERGED else status
