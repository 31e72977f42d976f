"""The gauge's training loss: name the kind and the size of a random blur."""

import math

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor
from torch.nn import functional

from restoration.learned.gauge import KINDS, PATCH, Gauge, steepness
from restoration.training import damage
from restoration.training.scenes import Scenes, crop, log_uniform

_PICTURES, _PATCHES, _LOOKED_AT = 12, 3, 8
_WINDOW = 128  # A patch, with room for the widest PSF round it.
_SIZE_WEIGHT = 3.0


def _random_psf(rng: np.random.Generator, kind: str) -> np.ndarray:
    if kind == "shake":
        return damage.shake(rng, log_uniform(rng, 4, 56))
    if kind == "disk":
        return damage.disk(log_uniform(rng, 1.5, 16))
    return damage.gaussian(log_uniform(rng, 0.85, 8) if kind == "gaussian" else rng.uniform(0.1, 0.5))


def _picture(rng: np.random.Generator, scenes: Scenes, psf: np.ndarray) -> np.ndarray:
    photo, margin = scenes.photo(rng)[..., rng.integers(3)], (_WINDOW - PATCH) // 2
    windows = np.array([crop(photo, _WINDOW, rng) for _ in range(_LOOKED_AT)], np.float32) / 255
    scores = steepness(torch.from_numpy(windows[:, margin:-margin, margin:-margin]))
    windows = windows[scores.argsort(descending=True)[:_PATCHES].numpy()]
    if rng.random() < 0.3:  # Print, drawings and overexposed skies have harder edges than these photos.
        windows = ((windows - windows.mean()) * rng.uniform(1, 3) + 0.5).clip(0, 1)
    power = 2.2 if rng.random() < 0.4 else 1.0  # A lens blurs linear light; simulations mostly blur stored values.
    blurred = fft.irfft2(fft.rfft2(windows**power) * fft.rfft2(psf, (_WINDOW, _WINDOW)))[:, -PATCH:, -PATCH:]
    blurred = blurred.clip(0) ** (1 / power)
    if rng.random() < 0.15:  # A camera's own sharpening.
        blurred += rng.uniform(0, 0.8) * (blurred - ndimage.gaussian_filter(blurred, (0, 1, 1)))
    strip = damage.add_noise(rng, blurred.reshape(1, -1, PATCH), log_uniform(rng, 0.001, 0.035))
    strip = damage.compress(rng, strip) if rng.random() < 0.35 else np.rint(255 * strip) / 255
    return strip.reshape(_PATCHES, PATCH, PATCH).astype(np.float32)


def gauge_loss(gauge: Gauge, scenes: Scenes, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    kinds = torch.arange(_PICTURES) % len(KINDS)
    psfs = [_random_psf(rng, KINDS[kind]) for kind in kinds]
    logits, log_radii = gauge(torch.from_numpy(np.array([_picture(rng, scenes, psf) for psf in psfs])))
    truth = torch.tensor([math.log(max(damage.rms_radius(psf), 0.5)) for psf in psfs])
    size_error = (log_radii.gather(1, kinds[:, None])[:, 0] - truth).abs()[kinds > 0].mean()
    return "gauge", functional.cross_entropy(logits, kinds) + _SIZE_WEIGHT * size_error
