"""A star field, with the PSF taken from its stars.

Stars are narrowed to about half their width, and keep their flux. The pictures show the root of the brightness.
"""

import numpy as np
from common import save_row
from scipy import signal

from restoration import restore

rng, sky = np.random.default_rng(0), np.zeros((200, 200))
scattered, cluster = rng.uniform(4, 196, (2, 40)), rng.normal(100, 14, (2, 40))
sky[*np.hstack([scattered, cluster]).astype(int)] = 10 ** rng.uniform(3.5, 5, 80)
seeing = (1 + np.square(np.mgrid[-20:21, -20:21] / 5).sum(0)) ** -3  # A Moffat profile.
exposure = rng.poisson(200 + signal.fftconvolve(sky, seeing / seeing.sum(), "same")).astype(np.float32)

result = restore(exposure, kind="astronomy")
print(result.message, result.checks)

pictures = {"as recorded": exposure, "restored": result.image}
save_row("stars.jpg", {name: np.sqrt((x - 170).clip(0) / 3000) for name, x in pictures.items()})
