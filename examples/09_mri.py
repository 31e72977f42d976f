"""Your own operator: MRI from a third of the lines.

`reconstruct` takes any linear function of a tensor, and autograd supplies its adjoint. See
[In your own torch code](torch.md).
"""

import torch
from common import save_row
from skimage import data, transform

from restoration import reconstruct

torch.manual_seed(0)
phantom = torch.tensor(transform.resize(data.shepp_logan_phantom(), (160, 160), order=0)).float()
lines = (torch.rand(160) < 0.27) | (torch.fft.fftfreq(160).abs() < 0.04)


def scanner(x):
    return torch.fft.fft2(x, norm="ortho") * lines[:, None]


k_space = scanner(phantom + 0.01 * torch.randn(160, 160))
result = reconstruct(k_space, scanner, lam=2e-3, bounds=(0, 1))
print(f"The objective is {result.objective:.4f}, and the minimum is at least {result.lower_bound:.4f}.")

zero_filled = torch.fft.ifft2(k_space, norm="ortho").abs()
save_row("mri.jpg", {"the phantom": phantom, "inverse FFT": zero_filled, "reconstructed": result.image})
