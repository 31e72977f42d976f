"""Total variation, or the learned prior.

With a known PSF, `deblur` minimises a stated model. Total variation flattens skin and hair. The learned prior keeps
them, but it can invent detail.
"""

from common import photograph, save_row, shake
from skimage import data

from restoration import deblur, psnr

sharp, psf, face = data.astronaut()[:240, 100:340], shake(seed=3), (slice(40, 200),) * 2
blurred = photograph(sharp, psf, noise=0.02)
pictures = {
    "blurred": blurred,
    "total variation": deblur(blurred, psf).image,
    "learned prior": deblur(blurred, psf, regularizer="learned").image,
}
save_row("learned.jpg", {f"{name}, {psnr(x[face], sharp[face]):.1f} dB": x[face] for name, x in pictures.items()})
