"""Defocus under impulse noise.

Two pixels in five are black or white. They are left out of the fit.
"""

import torch
from common import save_row
from skimage import data

from restoration import deblur
from restoration.transforms import AddNoise, Blur

torch.manual_seed(0)
sharp = torch.tensor(data.camera()[60:360, 130:430])
damaged = AddNoise("salt-pepper", 0.4)(Blur("disk:3")(sharp))
restored = deblur(damaged, "disk:3", noise="salt-pepper").image
save_row("impulses.jpg", {"defocused, with 40% impulses": damaged, "restored": restored})
