"""Finds where a frame lies on another, to a fraction of a pixel, and resamples it onto that one's pixels.

A homography is a 3×3 array that takes a target pixel's (column, row, 1) to the place in the frame that shows the same
point. A first guess comes from cross-correlation. OpenCV's Lucas–Kanade tracker then follows patches, and RANSAC fits
the homography to them, so that a moving object has no say. All of this looks at band-passed pictures, and so depends
neither on the exposure nor on corners, which stars and shaken frames lack.
"""

import math
from collections.abc import Iterator

import cv2
import numpy as np
import torch
from torch import Tensor

from restoration.merging.filters import band, by_plane, grey, median, reduction, resized, smoothed, without_specks

_COARSE_SIDE, _FINE_SIDE = 200, 1200  # Pixels. Pictures are reduced to about these sizes for the search and the fit.
_DETAIL = 1.0, 6.0  # The σ of the two Gaussians whose difference is matched, in pixels of the reduced picture.
# The least correlation of two frames' detail at the coarse size. Unrelated photos reach 0.2 to 0.3 when they are fitted
# to each other, and more if they are smaller than that size.
_SAME_SCENE = 0.35
_WELL_ALIGNED = 0.8  # From this correlation on, no other first guess is tried.
_TURN = 3  # Degrees between the rotations that are tried.
_LEAST_OVERLAP = 0.3  # Share of the target that a frame must cover.
_PATCH, _PATCHES_ACROSS, _FEWEST_PATCHES = 25, 24, 4  # A tracked patch's side in pixels, and their numbers.
_INLIER = 1.0  # Pixels. RANSAC leaves out the patches that lie further from the fit.
_NEEDS_NO_POLISH, _POLISHING_STEPS = 0.9, 5  # Below this correlation, a fit gets so many steps on all pixels.
_FLOW_WINDOW = 6.0  # The σ, in reduced pixels, of the window in which optical flow must improve the match.
_FLOW_GAIN = 0.75, 0.55  # Ratios of squared error, with flow over without, at which its use begins and is complete.


def _detail(plane: Tensor) -> np.ndarray:
    """Return a grey image's band-passed detail, compressed to (−1, 1) so that no bright point outweighs the rest."""
    detail = band(without_specks(plane), *_DETAIL)
    return detail.div_(3 * detail.std().item() or 1.0).tanh_()[0, 0].numpy()


def _as_bytes(detail: np.ndarray) -> np.ndarray:
    return np.rint(127 * np.nan_to_num(detail) + 128).astype(np.uint8)


def rescaled(homography: np.ndarray, ratio: float) -> np.ndarray:
    """Return the homography for both pictures enlarged by that ratio."""
    enlarge = np.array([[ratio, 0, (ratio - 1) / 2], [0, ratio, (ratio - 1) / 2], [0, 0, 1]])
    return enlarge @ homography @ np.linalg.inv(enlarge)


def _moved(detail: np.ndarray, homography: np.ndarray) -> np.ndarray:
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpPerspective(detail, homography, detail.shape[::-1], flags=flags, borderValue=math.nan)


def _correlation(detail: np.ndarray, target: np.ndarray, homography: np.ndarray) -> float:
    """Return the correlation of two pictures' detail where they overlap, or 0 if they hardly do."""
    moved = _moved(detail, homography)
    overlap = ~np.isnan(moved)
    first, second = moved[overlap], target[overlap]
    norms = float(np.linalg.norm(first) * np.linalg.norm(second))
    return float(first @ second) / norms if norms and overlap.mean() >= _LEAST_OVERLAP else 0.0


def _best_shift(detail: np.ndarray, target: np.ndarray, degrees: float) -> tuple[float, np.ndarray]:
    """Return the peak of the cross-correlation after that rotation, and the homography that reaches it."""
    height, width = target.shape
    turn = np.vstack([cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), degrees, 1), (0, 0, 1)])
    down, across = height // 3, width // 3
    padded = np.pad(np.nan_to_num(_moved(detail, turn)), ((down, down), (across, across)))
    _, peak, _, (column, row) = cv2.minMaxLoc(cv2.matchTemplate(padded, target, cv2.TM_CCORR))
    return peak, turn @ np.array([[1, 0, column - across], [0, 1, row - down], [0, 0, 1]])


def _guesses(detail: np.ndarray, target: np.ndarray) -> Iterator[np.ndarray]:
    """Yield first guesses of the homography, the cheapest first: a shift, and then any rotation with a shift."""
    yield _best_shift(detail, target, 0)[1]
    yield max((_best_shift(detail, target, degrees) for degrees in range(0, 360, _TURN)), key=lambda one: one[0])[1]


def _tracked(detail: np.ndarray, target: np.ndarray, homography: np.ndarray) -> np.ndarray:
    """Return the homography corrected by tracking patches, or unchanged if that does not improve the match."""
    moved, fixed = _moved(detail, homography), _as_bytes(target)
    inside = cv2.erode(np.isfinite(moved).astype(np.uint8), np.ones((_PATCH // 2,) * 2), borderValue=0)
    spacing = math.sqrt(target.size) / _PATCHES_ACROSS
    points = cv2.goodFeaturesToTrack(fixed, _PATCHES_ACROSS**2, 0.02, spacing, mask=inside, blockSize=7)
    if points is None:
        return homography
    found, is_found, _ = cv2.calcOpticalFlowPyrLK(fixed, _as_bytes(moved), points, None, winSize=(_PATCH,) * 2)
    points, found = points[is_found[:, 0] > 0], found[is_found[:, 0] > 0]
    if len(points) < _FEWEST_PATCHES:
        return homography
    similarity = cv2.estimateAffinePartial2D(points, found, ransacReprojThreshold=_INLIER)[0]
    corrections = [np.eye(3)] if similarity is None else [np.eye(3), np.vstack([similarity, (0, 0, 1)])]
    if len(points) >= 4 * _FEWEST_PATCHES:  # Fewer would fix the perspective too loosely.
        corrections.append(cv2.findHomography(points, found, cv2.RANSAC, _INLIER)[0])
    candidates = [homography @ one for one in corrections if one is not None]
    return max(candidates, key=lambda one: _correlation(detail, target, one))


def _polished(detail: np.ndarray, target: np.ndarray, homography: np.ndarray) -> np.ndarray:
    """Return the homography after steps that raise the correlation of all pixels (Evangelidis and Psarakis, 2008).

    This is more accurate than the tracked patches if the noise is strong, or if the picture is too small for many.
    """
    match = _correlation(detail, target, homography)
    if match > _NEEDS_NO_POLISH and target.size > (_PATCH * _PATCHES_ACROSS) ** 2:
        return homography
    start, steps = (homography / homography[2, 2]).astype(np.float32), (cv2.TERM_CRITERIA_COUNT, _POLISHING_STEPS, 0)
    try:
        found = cv2.findTransformECC(target, detail, start, cv2.MOTION_HOMOGRAPHY, steps, None, 1)[1].astype(float)
    except cv2.error:  # It did not converge.
        return homography
    return found if _correlation(detail, target, found) > match else homography


class Target:
    """An image that frames are registered to."""

    def __init__(self, image: Tensor) -> None:
        self._fine_factor = reduction(image, _FINE_SIDE)
        fine = grey(image, self._fine_factor)
        self._coarse_factor = reduction(fine, _COARSE_SIDE)
        self._fine, self._coarse = _detail(fine), _detail(grey(fine, self._coarse_factor))

    def locate(self, frame: Tensor) -> np.ndarray | None:
        """Return the frame's homography, or None if the frame does not show the target's scene."""
        fine = grey(frame, self._fine_factor)
        coarse = _detail(grey(fine, self._coarse_factor))
        if not (coarse.any() or self._coarse.any()):  # Two blank frames fit each other as they are.
            return np.eye(3)
        match, best = -1.0, np.eye(3)
        for guess in _guesses(coarse, self._coarse):
            found = _tracked(coarse, self._coarse, _tracked(coarse, self._coarse, guess))
            if (correlation := _correlation(coarse, self._coarse, found)) > match:
                match, best = correlation, found
            if match >= _WELL_ALIGNED:
                break
        if match < min(_SAME_SCENE * math.sqrt(_COARSE_SIDE / math.sqrt(coarse.size)), _WELL_ALIGNED):
            return None
        return self._refined(fine, rescaled(best, self._coarse_factor))

    def refine(self, frame: Tensor, homography: np.ndarray) -> np.ndarray:
        """Return a better homography for the frame, from one that is right to within a few pixels."""
        return self._refined(grey(frame, self._fine_factor), rescaled(homography, 1 / self._fine_factor))

    def _refined(self, fine: Tensor, homography: np.ndarray) -> np.ndarray:
        detail = _detail(fine)
        return rescaled(_polished(detail, self._fine, _tracked(detail, self._fine, homography)), self._fine_factor)


def warped(frame: Tensor, homography: np.ndarray, flow: Tensor | None = None, is_quick: bool = False) -> Tensor:
    """Return the frame on the target's pixels, with NaN where it does not cover them.

    `flow` is a further displacement, as `residual_flow` returns it. Lanczos interpolation keeps the frame's
    sharpness and its sum. With `is_quick` it is cubic instead, which blurs a little.
    """
    height, width = frame.shape[2:]
    columns, rows = torch.arange(width, dtype=torch.float32, device="cpu"), torch.arange(height, device="cpu")[:, None]
    if flow is not None:
        across, down = resized(flow, (height, width))[:, 0]
        columns, rows = columns + across, rows + down
    across, down, scale = (a * columns + (b * rows + c) for a, b, c in homography.tolist())
    across, down = across.div_(scale), down.div_(scale)
    is_outside = ((across - (width - 1) / 2).abs_() > width / 2) | ((down - (height - 1) / 2).abs_() > height / 2)
    places, method = (across.numpy(), down.numpy()), cv2.INTER_CUBIC if is_quick else cv2.INTER_LANCZOS4
    moved = by_plane(lambda plane: cv2.remap(plane, *places, method, None, cv2.BORDER_REPLICATE), frame)
    return moved.masked_fill_(is_outside, math.nan)


def residual_flow(aligned: Tensor, target: Tensor) -> Tensor | None:
    """Return the displacement that parallax, turbulence or moving objects leave after a homography, or None.

    The images must be about equally blurred. The result is (2, 1, height, width) at a reduced size, and holds the
    displacements across and down in full-size pixels. It is OpenCV's dense inverse search (Kroeger et al., 2016), set
    to zero wherever it does not clearly improve the match, since there it follows only the noise.
    """
    factor = reduction(target, _FINE_SIDE)
    fixed, moving = (_detail(grey(one, factor)) for one in (target, aligned.where(aligned == aligned, target)))
    if min(fixed.shape) < 2 * _PATCH:
        return None
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    flow = torch.from_numpy(search.calc(_as_bytes(fixed), _as_bytes(moving), None)).permute(2, 0, 1)[:, None]
    rows, columns = np.indices(fixed.shape, np.float32)
    across, down = flow[:, 0].numpy()
    followed = cv2.remap(moving, columns + across, rows + down, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
    before, after = (
        smoothed(torch.from_numpy(one - fixed)[None, None].square_(), _FLOW_WINDOW) for one in (moving, followed)
    )
    noise = median(after)
    ratio = (after + noise / 4).div_(before + noise / 4).nan_to_num_(1.0)
    use = smoothed(ratio.sub_(_FLOW_GAIN[0]).div_(_FLOW_GAIN[1] - _FLOW_GAIN[0]).clamp_(0, 1), _FLOW_WINDOW / 2)
    return flow * (use * factor) if use.any() else None
