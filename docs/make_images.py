"""Redraws the pictures of the guides; and that of the README, if it is given the photo that is credited there."""

import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from skimage import data

from restoration import deblur, inpaint, psnr, restore
from restoration.evaluate.degrade import add_noise, blur
from restoration.evaluate.plots import save_figure
from restoration.training import camera as simulated

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from benchmarks import cases, fluorescence  # noqa: E402

IMAGES = Path(__file__).parent / "images"
torch.manual_seed(0)


def save(name, title, truth, images):
    panels = {f"{label}, {psnr(image, truth):.1f} dB": np.asarray(image) for label, image in images.items()}
    save_figure(IMAGES / f"{name}.jpg", "jpg", title, panels, columns=len(panels))


def observe(scene, psf, noise="gaussian", level=0.01):
    return add_noise(blur(torch.tensor(scene / 255).float(), psf), noise, level)


if len(sys.argv) > 1:
    real = np.asarray(Image.open(sys.argv[1]))
    taken, restored = (image[:900, 200:1500] for image in (real, cases.eight_bits(restore(real).image)))
    pair = np.hstack([taken, np.full_like(taken[:, :24], 255), restored])
    Image.fromarray(pair).reduce(2).save(IMAGES / "everyday.jpg", quality=86)

astronaut, crop = data.astronaut(), np.s_[20:320, 90:390]
shake = cases.shake_kernel(np.random.default_rng(3), 25)
whole = cases.eight_bits(observe(astronaut, shake, level=0.005).numpy())
before = {"a simulated shake": whole[crop] / 255, "osga restore, nothing given": restore(whole).image[crop]}

spots, voxel = fluorescence.stack("filaments", "widefield", 1000, (24, 128, 128)), fluorescence.OPTICS["widefield"][1]
sharp = restore(spots.observed, spots.psf, spacing=voxel).image
stacks = {"a simulated stack": spots.observed, "osga restore, PSF given": sharp}
from_above = {name: stack.max(0) / np.quantile(stack.max(0), 0.998) for name, stack in stacks.items()}
save_figure(IMAGES / "restore.jpg", "jpg", "", before | from_above, columns=4)
from_the_side = {name: np.repeat(stack[:, 32:96].max(1), 5, 0).repeat(2, 1) for name, stack in stacks.items()}
panels = {name: view / np.quantile(view, 0.998) for name, view in from_the_side.items()}
save_figure(IMAGES / "stack.jpg", "jpg", "Widefield filaments from the side, to scale", panels, columns=2)

y, face = observe(astronaut, shake, level=0.02), np.s_[40:200, 140:300]
priors = {
    name: deblur(y, shake, regularizer=kind).image[face] for name, kind in (("TV", "itv"), ("learned", "learned"))
}
save("learned", "A simulated shake with 2% noise", astronaut[face], {"blurred": y[face], **priors})

rng, portrait = np.random.default_rng(1), np.moveaxis(astronaut[20:220, 120:320], -1, 0) / np.float32(255)
faulty = {
    "a simulated high ISO": simulated.stored(rng, simulated.take_photo(rng, portrait, 100).noisy, 92),
    "JPEG at quality 15": simulated.stored(rng, portrait, 15),
}
panels = {}
for label, photo in faulty.items():
    panels[label] = np.moveaxis(photo, 0, -1)
    panels[f"{label}, restored"] = restore(cases.eight_bits(panels[label])).image
save_figure(IMAGES / "noise.jpg", "jpg", "", panels, columns=4)

y = observe(astronaut, "motion:21,30")[crop]
lam = deblur(y, "motion:21,30").lam
wrong = {
    "PSF too long": deblur(y, "motion:28,30", lam).image,
    "periodic boundary": deblur(y, "motion:21,30", lam, boundary="periodic").image,
    "λ too small": deblur(y, "motion:21,30", lam / 30).image,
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
