"""A burst, merged.

Each of six hand-held frames has its own shake and its own noise. `merge` deconvolves them together, and gives more than
the sharpest of them can. See [Merging frames](merging.md).
"""

from common import photograph, save_row, shake
from scipy import ndimage
from skimage import data

from restoration import merge, restore

frames = []
for number in range(6):
    turned = ndimage.rotate(data.astronaut(), 0.4 * number, reshape=False, mode="reflect")
    frames.append(photograph(turned[20 + 2 * number :, 100:][:256, :256], shake(number), noise=0.02, seed=number))

result = merge(frames)
print(result.message)

sharpest = frames[result.reference]
save_row("burst.jpg", {"the sharpest frame": sharpest, "restored": restore(sharpest).image, "merged": result.image})
