"""What a wrong model looks like.

Each mistake leaves its own mark. [The guide](photos.md) says how to cure them.
"""

import torch
from common import save_row
from skimage import data
from torchvision.transforms import v2

from restoration import deblur
from restoration.transforms import AddNoise, Blur

torch.manual_seed(0)
camera = v2.Compose([v2.ToImage(), Blur("motion:21,30"), AddNoise("gaussian", 0.01)])
blurred = camera(data.astronaut()).permute(1, 2, 0)[20:320, 90:390].numpy()
right = deblur(blurred, "motion:21,30")
pictures = {
    "the right model": right.image,
    "PSF too long": deblur(blurred, "motion:28,30", right.lam).image,
    "periodic boundary": deblur(blurred, "motion:21,30", right.lam, boundary="periodic").image,
    "λ too small": deblur(blurred, "motion:21,30", right.lam / 30).image,
}
save_row("ringing.jpg", pictures)
