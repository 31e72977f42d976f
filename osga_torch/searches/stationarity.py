"""Whether a point is first-order optimal to rounding.

A small gradient proves nothing by itself: small beside what? So the point is nudged by about as much as rounding
hides, and each entry of the gradient must be small beside the change that this makes to it. That fails at a kink,
where the gradient jumps no further than its own size, and for a coordinate whose scale the search has misjudged.
"""

import math

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox
from osga_torch.space import Space

_PROBES = 5
_DWARFED = 8  # How many times its own size an entry must change by.
# A nudge is sized to raise f by the larger of these multiples, of a negligible gain and of f's rounding.
_RISE_OVER_NEGLIGIBLE, _RISE_OVER_ROUNDING = 1e5, 200
_KINK = 0.75  # f bends by half of the change in its slope on a parabola, and by all of it at a kink.
_LEVEL = 0.004  # The most slope along a nudge, over its change. More has passed where kinks lay near the point.
_STEEP, _OFF_PARABOLA = 0.1, 0.02  # A slope above this share of the rise passes only on a parabola.
_RESOLUTIONS = 64  # The shortest nudge.


def unsettled(
    space: Space, box: BlackBox, x: Tensor, value: float, g: Tensor, diagonal: Tensor, size: int
) -> Tensor | None:
    """The coordinates along which f may still fall by more than rounding, or None if there are none."""
    room = torch.where(g > 0, x - space.box.lower, space.box.upper - x)
    suspects = (g != 0) & (room * g.abs() > box.negligible / size)
    moving = suspects.to(x.dtype)
    rise = max(_RISE_OVER_NEGLIGIBLE * box.negligible, _RISE_OVER_ROUNDING * box.rounding)
    count = first_count = space.reduce([suspects.sum().item()])[0]
    reach = (diagonal.sqrt() * math.sqrt(rise / max(count, 1))).maximum(_RESOLUTIONS * box.resolution * x.abs())
    generator, nudged_g = torch.Generator().manual_seed(0), torch.empty_like(g)
    is_level = True
    for probe in range(_PROBES):
        if count == 0 or (probe == 2 and count > 0.5 * first_count + 1):
            break
        signs = -g.sign() if probe == 0 else torch.randn(len(x), generator=generator, device="cpu").to(x)
        nudged = space.box.clip_(x + reach * moving * (g.sign() if probe == 2 else signs))
        nudged_value = box.try_point(nudged, nudged_g).support
        end_slope, slope, _ = space.chord(nudged, nudged_g, x, g)
        bend, change = nudged_value - value - slope, end_slope - slope
        if probe == 0:
            is_parabola = abs(bend - change / 2) <= _OFF_PARABOLA * change + 4 * box.rounding
            is_level = -slope <= _LEVEL * change and (-slope <= _STEEP * rise or is_parabola)
        if bend <= _KINK * change + 4 * box.rounding:
            suspects &= _DWARFED * g.abs() > (nudged_g - g).abs()
        count = space.reduce([suspects.sum().item()])[0]
    return suspects if count else None if is_level else moving > 0
