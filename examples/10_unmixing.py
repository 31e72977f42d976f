"""The optimizer: one problem for each pixel.

Three dyes with overlapping spectra are unmixed by least squares on a simplex, for all pixels in one call. The shares of
the dyes are shown as red, green and blue. See [The optimizer](optimizer.md).
"""

import torch
from common import save_row
from skimage import data

from osga_torch import Simplex, minimize

torch.manual_seed(0)
spectra = (-((torch.arange(16.0) - torch.tensor([[6.0], [7.5], [9.0]])) ** 2) / 12).exp()  # (dyes, channels)
blobs = [data.binary_blobs(96, 0.15, volume_fraction=0.3, rng=seed) for seed in range(3)]
shares = (5.0 * torch.stack([torch.tensor(one) for one in blobs], -1)).softmax(-1)
image = shares @ spectra + 0.02 * torch.randn(96, 96, 16)


def misfit(x):
    return (x @ spectra - image).square().sum(-1)


result = minimize(misfit, torch.zeros(96, 96, 3), domain=Simplex(), batch_dims=2)
print(result.message)

save_row("unmixing.jpg", {"each dye's best channel": image[..., [6, 7, 9]], "unmixed": result.x, "the truth": shares})
