"""Redraws the pictures of the README and the guide."""

from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from skimage import data

from restoration import deblur, inpaint, psnr
from restoration.evaluate.degrade import add_noise, blur
from restoration.evaluate.plots import save_figure

torch.manual_seed(0)


def save(name, title, truth, images, show=lambda image: image):
    panels = {f"{label}, {psnr(image, truth):.1f} dB": show(np.asarray(image)) for label, image in images.items()}
    save_figure(Path(__file__).parent / "images" / f"{name}.jpg", "jpg", title, panels, columns=len(panels))


def observe(scene, psf, noise="gaussian", level=0.01):
    return add_noise(blur(torch.tensor(scene / 255).float(), psf), noise, level)


astronaut, crop = data.astronaut(), np.s_[20:320, 90:390]
y = observe(astronaut, "motion:21,30")[crop]
found = deblur(y, "motion:auto")
title = "Simulated motion of 21 pixels at 30°; motion:auto found {:g} pixels at {:g}°".format(*found.motion)
save("photo", title, astronaut[crop], {"blurred": y, "restored": found.image})

wrong = {
    "PSF too long": deblur(y, "motion:28,30", found.lam).image,
    "periodic boundary": deblur(y, "motion:21,30", found.lam, boundary="periodic").image,
    "λ too small": deblur(y, "motion:21,30", found.lam / 30).image,
}
save("ringing", "Three causes of ringing and grain", astronaut[crop], wrong)

camera, crop = data.camera(), np.s_[60:360, 130:430]
y = observe(camera, "disk:3", "salt-pepper", 0.4)[crop]
restored = deblur(y, "disk:3", noise="salt-pepper").image
save("impulses", "Simulated defocus and 40% impulses", camera[crop], {"observed": y, "restored": restored})

cat = data.chelsea()[:300, 80:380]
rows, columns = np.indices(cat.shape[:2])
mask = ((rows + columns // 2) % 40 < 3) | (np.random.default_rng(0).random(rows.shape) < 0.3)
save(
    "inpainting",
    "Scratches and lost pixels",
    cat,
    {"damaged": cat / 255 * ~mask[..., None], "filled": inpaint(cat, mask).image},
)

grid, shells = np.indices((48, 64, 96)), np.zeros((48, 64, 96), np.float32)
for centre in ((14, 32, 18), (30, 30, 44), (18, 35, 72), (38, 33, 82)):
    shells[np.abs(np.linalg.norm(grid - np.reshape(centre, (3, 1, 1, 1)), axis=0) - 10) < 1.2] = 0.9
psf = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), ((8, 8), (4, 4), (4, 4))), (3, 1.5, 1.5), mode="constant")
y = add_noise(blur(torch.from_numpy(shells), psf), "poisson", 200)
images = {"observed": y, "restored": deblur(y, psf, noise="poisson").image}
save("stack", "A synthetic stack with photon noise, seen from the side", shells, images, lambda stack: stack[:, 32])
