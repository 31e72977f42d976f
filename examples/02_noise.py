"""Noise and JPEG blocks.

The same call removes a camera's noise and the blocks of a strong compression, without being told their level.
"""

import io

import numpy as np
from common import save_row
from PIL import Image
from scipy import ndimage
from skimage import data

from restoration import restore


def as_jpeg(pixels, quality):
    Image.fromarray(pixels).save(file := io.BytesIO(), "jpeg", quality=quality)
    return np.asarray(Image.open(file))


portrait = data.astronaut()[20:220, 120:320]
grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 26, portrait.shape), (0.6, 0.6, 0.5))
noisy = as_jpeg((portrait + grain).clip(0, 255).astype(np.uint8), quality=92)
blocky = as_jpeg(portrait, quality=15)

pictures = {"high ISO": noisy, "high ISO, restored": restore(noisy).image}
pictures |= {"JPEG at quality 15": blocky, "JPEG, restored": restore(blocky).image}
save_row("noise.jpg", pictures)
