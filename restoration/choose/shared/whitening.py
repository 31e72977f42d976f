"""Making correlated noise white, so that estimates which assume white noise can be trusted.

Demosaicing, resampling, JPEG and an instrument's own filters remove the finest noise and leave the coarser, which is
the very noise that deconvolution amplifies. Such an image looks nearly free of noise, so cross-validation picks far too
small a λ for it. Putting synthetic noise back into the finer bands gives a stand-in for the raw data. Parameters are
estimated on that stand-in, and are then applied to the image itself.
"""

import numpy as np
from torch import Tensor

from restoration.noise.model import BAND_CENTRES, NoiseModel

_PASSBAND = BAND_CENTRES[2]  # A typical PSF still passes this frequency, so its noise is amplified most.


def with_white_noise(image: Tensor, noise: NoiseModel) -> Tensor:
    """Return the image with seeded noise added, so that all fine frequencies have as much noise as the passband."""
    from scipy import fft  # SciPy is slow to import.

    spectrum, (height, width) = noise.per_channel, image.shape[2:]
    present = spectrum.level_at(np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)))
    lacking = np.sqrt((spectrum.level_at(_PASSBAND) ** 2 - present**2).clip(0)).astype(np.float32)
    white = np.random.default_rng(0).standard_normal(image.shape, np.float32)
    added = fft.irfft2(fft.rfft2(white) * lacking, (height, width))
    return image + image.new_tensor(added * noise.gain_at(image.nan_to_num(0.0).cpu().numpy()))
