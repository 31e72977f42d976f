"""A widefield stack, from its optics.

The PSF is computed from the objective's numerical aperture and the wavelength. Each picture is a maximum projection,
from above and from the side, on its own grey scale. See [Microscopy](microscopy.md).
"""

import numpy as np
from common import save_row
from scipy import ndimage, signal

from restoration import deblur, restore

optics, voxel = "widefield:1.3,560", (0.25, 0.1, 0.1)  # The voxel's size is in µm.
rng, filaments = np.random.default_rng(0), np.zeros((20, 96, 128))
for _ in range(10):
    heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.04, 300).cumsum()
    steps = 0.4 * np.stack([0.04 * np.sin(2 * heading), np.sin(heading), np.cos(heading)], 1)
    path = rng.uniform((6, 0, 0), (14, 96, 128)) + steps.cumsum(0)
    np.add.at(filaments, tuple((path % filaments.shape).astype(int).T), 1)
psf = deblur(filaments, optics, lam=1, spacing=voxel, max_iter=0).psf  # With no iterations, this only makes the PSF.
light = signal.fftconvolve(ndimage.gaussian_filter(filaments, 0.7), psf, "same")
stack = rng.poisson(10 + 1000 * light / light.max()).astype(np.float32)

result = restore(stack, optics, spacing=voxel)
print(result.message, result.checks)


def projections(volume):
    both = np.vstack([volume.max(0), ndimage.zoom(volume.max(1), (voxel[0] / voxel[2], 1), order=1)])
    return both / np.quantile(both, 0.998)


save_row("stack.jpg", {"as recorded": projections(stack), "restored": projections(result.image)})
