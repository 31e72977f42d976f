"""Camera shake, with nothing given.

`restore` estimates the path of the shake from the photo alone, and removes it. See [Photos](photos.md).
"""

from common import photograph, save_row, shake
from skimage import data

from restoration import restore

shaken = photograph(data.astronaut()[:352, 64:416], shake(seed=3), noise=0.005)
result = restore(shaken)
print(result.message)

save_row("shake.jpg", {"shaken": shaken, "restored": result.image, "the PSF found": result.psf / result.psf.max()})
