"""Applies the blind denoiser to a photo of any size, with separate strengths for luminance and colour.

Images are (channels, 1, height, width), with NaN where a pixel is missing. Three channels are RGB; any others are
each denoised as a grey image.
"""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.missing import any_missing, fill_missing
from restoration.arrays.soft_masks import grown
from restoration.learned.denoiser import CELL, Denoiser
from restoration.learned.tiling import tile_spans
from restoration.learned.weights import trained
from restoration.noise.model import LUMA_WEIGHTS

DENOISER_HALO = 32  # Pixels of context round a tile. The network reaches further, but with no visible effect.
# Up to this many pixels, the results for two orientations are averaged, which takes twice the time.
_MAX_PIXELS_FOR_SELF_ENSEMBLE = 1100**2
USUAL_STRENGTHS = (1.0, 1.0)  # For luminance and for colour.
_SPECK_RADIUS = 3  # Pixels. A black or white area that cannot hold a square of this radius may be noise.


class Denoising(NamedTuple):
    """The settings of blind denoising. A strength of 0 keeps the grain, 1 removes it, and more smooths the scene."""

    black: float  # The values that the network is to see as 0 and 1.
    white: float
    luminance: float = 1.0
    colour: float = 1.0

    def without_noise(self, image: Tensor, backend: str) -> Tensor:
        """Return the fully denoised image, smoothed further if a strength exceeds 1. See `with_grain` for less."""
        clean = self._denoised(image, backend)
        if max(self.luminance, self.colour) <= 1:
            return clean
        # Shown stronger noise, the network smooths more.
        excess = _scaled(image - clean, max(self.luminance - 1, 0), max(self.colour - 1, 0))
        return self._denoised(excess.add_(image), backend)

    def with_grain(self, result: Tensor, image: Tensor, clean: Tensor) -> Tensor:
        """Return `result` plus the share of the image's noise that strengths below 1 keep.

        The share is (1 − strength)², so that a strength a little under 1 still removes nearly all the noise.
        """
        if min(self.luminance, self.colour) >= 1:
            return result
        grain = (image - clean).nan_to_num_(0.0)
        return _scaled(grain, max(1 - self.luminance, 0) ** 2, max(1 - self.colour, 0) ** 2).add_(result)

    def _denoised(self, image: Tensor, backend: str) -> Tensor:
        if self.white <= self.black:
            return image.clone()
        network, filled, result = trained(Denoiser, image.device, backend), fill_missing(image), torch.empty_like(image)
        has_two_views = image[0].numel() <= _MAX_PIXELS_FOR_SELF_ENSEMBLE
        tiles = list(itertools.product(*(tile_spans(size, DENOISER_HALO, CELL) for size in image.shape[2:])))
        for number, ((rows, tall, own_rows), (columns, wide, own_columns)) in enumerate(tiles):
            progress.advance("removing noise", number, len(tiles))
            tile = ((filled[..., tall, wide] - self.black) / (self.white - self.black)).float()
            noise = _noise(network, tile)
            if any_missing(given := image[..., tall, wide]):
                tile = tile + _borrowed_noise(noise, given.isnan())
                noise = _noise(network, tile)
            if has_two_views:
                noise.lerp_(_noise(network, tile.mT).mT, 0.5)
            noise.masked_fill_(_is_clipped(tile), 0)
            own = noise[..., own_rows, own_columns]
            torch.sub(image[..., rows, columns], own, alpha=self.white - self.black, out=result[..., rows, columns])
        return result


def _noise(network: Denoiser, tile: Tensor) -> Tensor:
    """Return the noise that the network finds in a tile on [0, 1]."""
    is_rgb, (height, width) = len(tile) == 3, tile.shape[2:]
    batch = tile.transpose(0, 1) if is_rgb else tile.expand(-1, 3, -1, -1)
    with torch.autocast(tile.device.type, enabled=False):
        denoised = network(functional.pad(batch, (0, -width % CELL, 0, -height % CELL), mode="replicate"))
    noise = batch - denoised[..., :height, :width]
    return noise.transpose(0, 1) if is_rgb else noise.mean(1, keepdim=True)


def _borrowed_noise(noise: Tensor, is_gap: Tensor) -> Tensor:
    """Return noise for the gaps, copied from known pixels nearby, and zero elsewhere.

    A smooth filling would make the network underrate the noise of the pixels round it.
    """
    known = borrowed = noise.masked_fill(is_gap, math.nan)
    for shift, axis in itertools.product((DENOISER_HALO, -DENOISER_HALO), (2, 3)):
        borrowed = torch.where(borrowed.isnan(), known.roll(shift, axis), borrowed)
    return borrowed.nan_to_num_(0.0).mul_(is_gap)


def _is_clipped(tile: Tensor) -> Tensor:
    """Return a mask of the areas that are exactly black or white, such as borders. They hold no noise."""
    has_signal = ((tile.amax(0) > 0) & (tile.amin(0) < 1)).to(tile.dtype)[None]
    if has_signal.all():
        return has_signal == 0
    # Open the mask of clipped pixels, so that single ones which noise has pushed to a limit do not count.
    return grown(1 - grown(has_signal, _SPECK_RADIUS), _SPECK_RADIUS) > 0


def _scaled(noise: Tensor, luminance: float, colour: float) -> Tensor:
    """Return the noise with its luminance and its colour multiplied by those factors."""
    if len(noise) != 3:
        return luminance * noise
    luma = torch.tensordot(noise.new_tensor(LUMA_WEIGHTS), noise, 1)
    return (luminance - colour) * luma + colour * noise
