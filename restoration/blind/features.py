"""The features of a plan and of its results, from which the gain predictor works.

Each is a share, a flag, a logarithm or a gain in dB. `evidence.summary` has those of the scene.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration.arrays.frequencies import frequencies
from restoration.arrays.periodicity import peakiness, power_of, tapered_spectra
from restoration.arrays.transfers import downloaded
from restoration.blind.constants import TINY
from restoration.blind.evidence.blur_map import BlurMap
from restoration.blind.evidence.grey import luma, unfilled_luma
from restoration.blind.evidence.scene import Evidence
from restoration.blind.evidence.summary import log_amplitude
from restoration.blind.fitting.kernel_shape import FAINT, extent, touching
from restoration.blind.fusion import fusion_weights
from restoration.blind.records import Hypothesis, Kind, View
from restoration.choose.plan import Plan
from restoration.learned.blur_classifier import MOTIONS
from restoration.learned.fusion_network import Assessment
from restoration.psf.shapes import Array, covariance

_OCTAVES = 5  # Count. The coarsest has pixels of 16×16, which only a very long blur weakens.
_EDGE_FREQUENCY = 0.1  # Cycles per pixel. Above it, a blurred photo's gradients are mostly noise.


def of_plan(evidence: Evidence, hypothesis: Hypothesis, plan: Plan, view: View) -> list[float]:
    """Return where the PSF came from, its size and shape, the plan's settings, and how the photo is viewed."""
    kernel = plan.psf.at_centre().centred()
    spread = covariance(kernel)
    narrow, wide = np.linalg.eigvalsh(spread) + 0.1
    return [
        *(hypothesis.kind is kind for kind in Kind),
        hypothesis.is_refined,
        math.asinh(100 * hypothesis.support),
        math.log1p(plan.psf.length),
        math.log1p(hypothesis.psf.length),
        math.sqrt(narrow / wide),
        math.log(np.square(kernel).sum()),
        plan.is_learned,
        plan.sensor.gamma is not None,
        plan.sensor.white is not None,
        log_amplitude(plan.method.sigma / evidence.white),
        view.reduction > 1,
        view.channels == slice(None),
        _agreement(evidence.map, spread),
        *_connectedness(kernel),
    ]


def _agreement(blurs: BlurMap, spread: Array) -> float:
    """Return from −1 to 1 how well a kernel with this covariance runs along the motions that the blur map shows."""
    down, right = MOTIONS[blurs.winners * blurs.is_motion].transpose(2, 0, 1)
    along = (spread[0, 0] * down**2 + 2 * spread[0, 1] * down * right + spread[1, 1] * right**2) / (
        down**2 + right**2 + TINY
    )
    return blurs.area((2 * along / (np.trace(spread) + TINY) - 1) * blurs.is_motion * blurs.certainty)


def _connectedness(kernel: Array) -> list[float]:
    """Return the number of the kernel's islands, the largest one's share, and the width of its support.

    A real blur is one thin path or one spot. A kernel that has been fitted to the scene is scattered.
    """
    labels, count = ndimage.label(kernel > FAINT * kernel.max(), touching())
    masses = np.bincount(labels.ravel(), kernel.ravel())[1:]
    return [math.log(count), masses.max(), math.log(np.count_nonzero(labels) / extent(labels))]


def of_results(photo: Tensor, assessments: Sequence[Assessment], white: float) -> list[float]:
    """Return the fusion network's verdict on these results, and how their blend differs from the photo.

    The photo is (channels, 1, height, width) on [0, white].
    """
    before, weights = luma(photo) / white, fusion_weights(assessments)[:, 0, 0]
    gains = torch.cat([functional.interpolate(one.gain, before.shape) for one in assessments])[:, 0]
    changes = torch.stack([unfilled_luma(one.corrected) / white - before for one in assessments])
    change, gain = (weights * changes).sum(0), (weights * gains).sum(0)
    energy, greys = change.square(), torch.stack([before + change, before])
    verdicts = [
        gain.mean(),
        (gain * energy).sum() / (energy.sum() + TINY),
        gains[0].mean(),
        gains[0].std(),
        (gains[0] < 0).float().mean(),
        weights.sum(0).mean(),
        weights[0].mean(),
        (greys[0].std() / (before.std() + TINY)).log(),
        (greys[0] < before.min()).float().mean() + (greys[0] > before.max()).float().mean(),
    ]
    amplitudes = torch.stack([energy.mean(), changes[0].square().mean()]).sqrt()
    verdict, sizes, shapes, octaves, repeats = downloaded(
        torch.stack(verdicts), amplitudes, _shapes(greys), _octaves(greys), _repeats(before, change)
    )
    after, given = np.vectorize(log_amplitude)(octaves)
    # A kernel that is too wide gives a result that looks crisp, but has more contrast than any scene at its own scale.
    contrasts = *(after - given), *(after[:-1] - after[-1])
    return [
        *verdict,
        *map(log_amplitude, sizes),
        *shapes[0],
        *(shapes[0] - shapes[1]),
        *contrasts,
        *repeats,
        len(assessments) > 1,
    ]


def _repeats(photo: Tensor, change: Tensor) -> Tensor:
    """Return how periodic the photo's edges, its finest detail and the change are, and how much the change amplifies.

    A lattice has power at so few frequencies that many wrong kernels explain it, and each gives a crisp result.
    """
    spectra = tapered_spectra(torch.stack([photo, change]))
    (given, added), after = power_of(spectra), power_of(spectra[0] + spectra[1])
    down, across = frequencies(photo.shape, given)
    squares = down**2 + across**2
    peaks = peakiness(torch.stack([given * squares / (squares + _EDGE_FREQUENCY**2), given * squares**2, added]))
    amplification = (added * ((after + added) / (given + added / 1000)).log()).sum() / added.sum()
    return torch.cat([peaks, amplification[None]])


def _shapes(greys: Tensor) -> Tensor:
    """Return how widely the gradients of each (height, width) image are spread, and how much they favour a direction.

    Removing a motion gathers the gradients and evens out their directions. Ringing spreads them.
    """
    down, across = greys.diff(dim=1)[..., 1:], greys.diff(dim=2)[:, 1:]
    vertical, horizontal, mixed = (one.mean((1, 2)) for one in (down * down, across * across, down * across))
    power = vertical + horizontal + TINY
    spread = (down.hypot(across).mean((1, 2)).square() / power + TINY).log()
    return torch.stack([spread, (vertical - horizontal).hypot(2 * mixed) / power], 1)


def _octaves(greys: Tensor) -> Tensor:
    """Return the root mean square of the gradients of each (height, width) image, in each octave from the finest on."""
    levels = []
    for _ in range(_OCTAVES):
        levels.append(torch.add(*(greys.diff(dim=axis).square().mean((1, 2)).sqrt() for axis in (1, 2))))
        greys = functional.avg_pool2d(greys, 2, ceil_mode=True)
    return torch.stack(levels, 1)
