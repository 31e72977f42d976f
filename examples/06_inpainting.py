"""Scratches and lost pixels.

`inpaint` fills in the pixels that a mask marks.
"""

import numpy as np
from common import save_row
from skimage import data

from restoration import inpaint

cat = data.chelsea()[:300, 80:380]
rows, columns = np.indices(cat.shape[:2])
mask = ((rows + columns // 2) % 40 < 3) | (np.random.default_rng(0).random(rows.shape) < 0.3)
damaged = cat * ~mask[..., None]
save_row("inpainting.jpg", {"damaged": damaged, "filled in": inpaint(damaged, mask).image})
