"""The width of a point before and after a restoration.

The restoration is approximated by the linear filter G that best turns the input Y into the result X, which is their
cross-spectrum over the input's power spectrum. A point that the PSF H has blurred then comes out as the inverse
transform of G·H. Detail that is not coherent with the input, such as amplified noise, therefore counts for nothing.
"""

import numpy as np

from restoration.psf.kernel import Psf
from restoration.psf.shapes import Array

_SMOOTHING = 2  # Spectra are averaged over this many frequencies to either side, along the lateral axes.
_TAPER = 0.25  # The share of each side, at each end, over which the crops fade to their mean.
_SAMPLES, _DIRECTIONS = (
    201,
    16,
)  # The peak is interpolated to a square of this side, and measured in so many directions.


def psf_width(psf: Psf) -> float:
    """Return the PSF's lateral FWHM in pixels, along its widest direction."""
    return _fwhm(np.pad(psf.weights, [(0, 0), (8, 8), (8, 8)]), psf.rank)


def restored_width(observed: Array, restored: Array, psf: Psf) -> float:
    """Return the lateral FWHM, in pixels, that a point has in `restored`. Both are (depth, height, width) crops."""
    from scipy import fft, ndimage  # SciPy is slow to import.

    grid = [fft.next_fast_len(max(sizes)) for sizes in zip(observed.shape, psf.shape, strict=True)]
    scale = np.abs(observed).max() or 1.0
    before, after = (fft.fftn(_tapered(image / scale), grid) for image in (observed, restored))
    kernel = np.pad(psf.weights, [(0, size - own) for size, own in zip(grid, psf.shape, strict=True)])
    transfer = fft.fftn(np.roll(kernel, np.negative(psf.centre), (0, 1, 2)))
    size = (1, *[2 * _SMOOTHING + 1] * 2)
    cross, power = (
        ndimage.uniform_filter(spectrum * before.conj(), size, mode="wrap") for spectrum in (after * transfer, before)
    )
    if not power.real.max() > 0:
        return np.nan
    response = cross / power.real.clip(1e-14 * power.real.max())
    return _fwhm(fft.fftshift(fft.ifftn(response).real), psf.rank)


def _tapered(image: Array) -> Array:
    """Return the image minus its mean, faded towards its faces by Tukey's window."""
    image = image - image.mean()
    for axis, size in enumerate(image.shape):
        from_end = (np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5) / size
        fade = np.sin(np.pi / 2 * np.minimum(from_end / _TAPER, 1)) ** 2
        image = image * fade.reshape(-1, *[1] * (2 - axis))
    return image


def _fwhm(spot: Array, rank: int) -> float:
    """Return the greatest extent of the part above half the maximum, in the brightest plane of a 3-D array.

    The samples are taken to be band-limited, so a single pixel is 1.2 wide.
    """
    plane = spot[spot.max((1, 2)).argmax()]
    if not plane.max() > 0:
        return np.nan
    bright = np.nonzero(plane >= plane.max() / 3)
    rows, columns = (np.linspace(at.min() - 1, at.max() + 1, _SAMPLES) for at in bright)
    rows = rows if rank > 1 else bright[0][:1].astype(float)
    down, across = (
        np.sinc(at[:, None] - np.arange(size)) for at, size in zip((rows, columns), plane.shape, strict=True)
    )
    fine = down @ plane @ across.T
    inside, angles = np.nonzero(fine >= fine.max() / 2), np.linspace(0, np.pi, _DIRECTIONS, endpoint=False)
    along = np.outer(np.sin(angles), rows[inside[0]]) + np.outer(np.cos(angles), columns[inside[1]])
    return float(np.ptp(along, axis=1).max())
