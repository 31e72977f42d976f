"""Measures how much of an image is a repeating pattern, from the peaks of its power spectrum."""

import torch
from torch import Tensor
from torch.nn import functional

# A band has at most this many frequencies along each axis, and an axis at least this many bands. Within one band, the
# spectrum of a scene without repeats is nearly level, even under the longest blur that the image can show.
_BAND = 16
_FLOOR = 1e-12  # Power. It keeps a blank image's logarithms finite.


def tapered_spectra(planes: Tensor) -> Tensor:
    """Return the real FFT of each of (count, height, width) planes, tapered and without its mean."""
    down, across = (torch.hann_window(size + 1, device=planes.device)[1:].sqrt() for size in planes.shape[1:])
    taper = down[:, None] * across
    means = (planes * taper).sum((1, 2), keepdim=True) / taper.sum()
    return torch.fft.rfft2(((planes - means) * taper).float())


def power_of(spectra: Tensor) -> Tensor:
    """Return the squared magnitudes of complex spectra, raised by a small floor so that none is zero."""
    return torch.view_as_real(spectra).square().sum(-1) + _FLOOR


def power_spectra(planes: Tensor) -> Tensor:
    """Return the real FFT's power for each of (count, height, width) planes, tapered and without its mean."""
    return power_of(tapered_spectra(planes))


def peakiness(spectra: Tensor) -> Tensor:
    """Return for each spectrum the mean log ratio of a frequency's power to its band's, weighted by that power.

    It is 0.42 for Gaussian noise with a smooth spectrum, and several times that for a lattice.
    """
    rows, columns = spectra.shape[1:]
    band = [min(max(size // _BAND, 1), _BAND) for size in (rows, 2 * columns)]
    shares = spectra / spectra.mean((1, 2), keepdim=True)
    means, entropies = (functional.avg_pool2d(one, band) for one in (shares, shares.xlogy(shares)))
    return (entropies - means.xlogy(means)).sum((1, 2)) / (means.sum((1, 2)) + _FLOOR)
