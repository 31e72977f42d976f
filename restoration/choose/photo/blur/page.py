"""Telling a page of text, whose blur its ink shows better than its edges or its spectrum do."""

import numpy as np
from scipy import ndimage
from torch import Tensor

from restoration.psf.shapes import convolved

_GRAIN, _PAPER_WINDOWS = 2, 5  # The σ that smooths noise away; and how many windows of paper fit in the shorter side.
_NEAREST_ECHO, _STRONGEST_ECHO = 6, 0.5  # In pixels; and over the edges' own energy.
_MOST_COLOUR = 0.05  # Of the brightness.
_DARKEST_INK = 0.9  # As in a picture that the cartoon's λ suits.
_MOST_SHADING, _BARE, _LEAST_BARE = 0.4, 0.15, 0.2  # The first two are shares of the darkest ink, the last of the page.


def ink_on_paper(plane: Tensor) -> Tensor | None:
    """How much darker each pixel is than the paper around it; None unless it is dark marks on an even ground."""
    smooth, side = ndimage.gaussian_filter(plane.cpu().numpy(), _GRAIN), min(plane.shape) // _PAPER_WINDOWS
    paper = ndimage.uniform_filter(ndimage.grey_closing(smooth, side), side)
    darkest, shading = np.quantile(paper - smooth, 0.998), np.ptp(np.quantile(paper, (0.05, 0.95)))
    if not shading < _MOST_SHADING * darkest or np.mean(paper - smooth < _BARE * darkest) < _LEAST_BARE:
        return None
    ink = plane.new_tensor(paper) - plane
    return ink * (_DARKEST_INK / max(float(np.quantile(ink.cpu().numpy(), 0.998)), darkest))


def edge_area(image: Tensor) -> float:
    """Over how many pixels its slopes are spread, whatever their contrast."""
    slopes = image.diff(dim=-1)[..., 1:, :].hypot(image.diff(dim=-2)[..., 1:])
    return (slopes.sum() ** 2 / slopes.square().sum().clamp(min=1e-12)).item()


def repeats(plane: Tensor) -> bool:
    """Whether it is a pattern, such as panes or ruled lines. A blur's echo of an edge is at most half as strong."""
    edges = ndimage.gaussian_laplace(plane.cpu().numpy(), 1)
    echoes = convolved(edges, edges[::-1, ::-1])
    rows, columns = np.indices(echoes.shape) - np.reshape(echoes.shape, (2, 1, 1)) // 2
    return bool(echoes[np.hypot(rows, columns) > _NEAREST_ECHO].max() > _STRONGEST_ECHO * echoes.max())


def is_colourful(image: Tensor) -> bool:
    """Whether its colours vary more than those of tinted paper and ink do."""
    tints = (image - image.mean(0)).flatten(1)
    return bool((tints - tints.nanmean(1, keepdim=True)).abs().nanmean() > _MOST_COLOUR * image.nanmean().abs())
