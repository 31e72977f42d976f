"""The numbers from which the gain predictor works. Each is a share, a flag, a logarithm or a gain in dB."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import fill_missing
from restoration.blind.constants import SLIGHT_BLUR, TINY
from restoration.blind.evidence.grey import luma
from restoration.blind.evidence.noise import noise_sigma
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fusion import fusion_weights
from restoration.blind.trials import edge_area
from restoration.choose.plan import Plan
from restoration.learned.blur_segmenter import LENGTHS, MOVED, ROUND
from restoration.learned.fusion_network import Assessment

_OCTAVES = 5  # Count. The coarsest has pixels of 16×16, which only a very long blur weakens.


def _log(amplitude: float) -> float:
    """Return the logarithm of an amplitude on [0, 1]. Anything below a quarter of an 8-bit step counts as that."""
    return math.log(amplitude + 1e-3)


def _rms(values: Tensor) -> float:
    return values.square().nanmean().sqrt().item()


def of_scene(evidence: Evidence) -> list[float]:
    """Return what is known before any blur is fitted: what the two blur networks see, the detail and the noise."""
    blurs, cells, sensor = evidence.map, evidence.segmentation, evidence.plan.sensor
    grey = luma(evidence.as_taken[:, *evidence.window]) / evidence.white
    lengths = np.tensordot(np.log(LENGTHS[1:] / LENGTHS[0]), cells.probabilities[MOVED] + cells.probabilities[ROUND], 1)
    return [
        cells.sharp_share,
        cells.motion_share,
        cells.share(cells.blur(SLIGHT_BLUR)),
        cells.share(lengths),
        float(cells.structure.mean()),
        blurs.area(blurs.is_motion),
        blurs.area(blurs.is_defocus),
        blurs.area(blurs.certainty),
        blurs.area(np.log1p(evidence.map_scale * blurs.lengths)),
        _log(cells.sharp_share),
        evidence.request.region is not None,
        *(_log(_rms(grey.diff(order)) + _rms(grey.diff(order, 0))) for order in (1, 2)),
        _log(noise_sigma(grey)),
        _log(sensor.grain / evidence.white),
        sensor.is_noisy,
    ]


def of_plan(evidence: Evidence, plan: Plan) -> list[float]:
    """Return the size and shape of the plan's PSF, and the plan's settings."""
    kernel = plan.psf.at_centre().centred()
    spread = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.clip(0).ravel(), ddof=0)
    narrow, wide = np.linalg.eigvalsh(spread) + 0.1
    return [
        math.log1p(plan.psf.length),
        math.sqrt(narrow / wide),
        math.log(np.square(kernel).sum()),
        plan.psf.varies,
        plan.is_learned,
        plan.sensor.gamma is not None,
        _log(plan.method.sigma / evidence.white),
    ]


def of_results(photo: Tensor, assessments: Sequence[Assessment], white: float) -> list[float]:
    """Return the fusion network's verdict on these results, and how much their blend changes the photo.

    The photo is (channels, 1, height, width) on [0, white]. The first assessment is that of the most used result.
    """
    photo, weights = fill_missing(photo), fusion_weights(assessments)
    gains = torch.stack([functional.interpolate(one.gain, photo.shape[2:]) for one in assessments])
    changes = torch.stack([one.corrected - photo for one in assessments])
    change, gain = (weights * changes).sum(0), (weights * gains).sum(0)
    energy = change.square().mean(0, keepdim=True)
    return [
        gain.mean().item(),
        ((gain * energy).sum() / (energy.sum() + TINY)).item(),
        gains[0].mean().item(),
        gains[0].std().item(),
        (gains[0] < 0).float().mean().item(),
        weights.sum(0).mean().item(),
        _log(_rms(change) / white),
        _log(_rms(changes[0]) / white),
        math.log((edge_area(photo + change) + 1) / (edge_area(photo) + 1)),
        len(assessments) > 1,
        *_octaves(photo + change, photo, white),
    ]


def _octaves(result: Tensor, photo: Tensor, white: float) -> list[float]:
    """Return the result's contrast in each octave, relative to the photo's and relative to its own coarsest octave.

    A kernel that is too wide gives a result that looks crisp, but has more contrast than any scene at its own scale.
    """
    greys, levels = torch.stack([luma(result), luma(photo)])[:, None] / white, []
    for _ in range(_OCTAVES):
        levels.append([_log(_rms(grey.diff(dim=1)) + _rms(grey.diff(dim=2))) for grey in greys])
        greys = functional.avg_pool2d(greys, 2, ceil_mode=True)
    after, before = np.transpose(levels)
    return [*(after - before), *(after[:-1] - after[-1])]
