"""Scores `restore` on a camera's noise: real pairs, simulated high-ISO photos and JPEGs, and the time it takes."""

import time
from pathlib import Path

import numpy as np
from scipy import signal

from benchmarks import cases, real_sizes
from benchmarks.everyday import score
from benchmarks.report import show
from restoration import deblur, denoise, psnr, restore
from restoration.training import camera

_SCENES = ("astronaut", "chelsea", "coffee", "motorcycle")  # No network was trained on these.
_FIRST_SEED = 10**7  # Training seeds its examples with smaller numbers.
_SIDE, _SHAKE, _GAMMA = 300, 23, 2.2


def real(data: Path | None) -> None:
    """Print the PSNR on real noisy photos, whose truth is the mean of hundreds of shots."""
    ways = {"nam": ("restore", restore), "polyu": ("denoise, learned", lambda y: denoise(y, regularizer="learned"))}
    rows = []
    for name, (label, way) in ways.items() if data else ():
        assert data is not None
        scores = []
        for path in sorted(data.glob(f"noise/{name}_*-noisy.*")):
            photo, truth = cases.read(path), cases.read(path.with_name(path.name.replace("noisy", "clean")))
            scores.append((psnr(photo, truth), psnr(way(cases.eight_bits(photo)).image, truth)))
        figures = (*np.mean(scores, 0), np.diff(scores).min())
        rows.append([name, len(scores), label, *(f"{value:.2f}" for value in figures)])
    show("Real camera noise (needs --data): dB", ["set", "photos", "call", "input", "result", "least gain"], rows)


def _gains(name: str, rng: np.random.Generator) -> dict[str, float]:
    """Return the gain in dB for each kind of degradation of that scene."""
    scene = np.moveaxis(cases.sample(name, colour=True)[:_SIDE, 100 : 100 + _SIDE], -1, 0)
    psf, reach = cases.shake_kernel(rng, _SHAKE), _SHAKE // 2
    light = np.pad(scene**_GAMMA, ((0, 0), (reach, reach), (reach, reach)), "reflect")
    shaken = (signal.fftconvolve(light, psf[None], "valid", (1, 2)).clip(0) ** (1 / _GAMMA)).astype(np.float32)
    sharp = camera.take_photo(rng, scene, electrons=150)
    blurred = camera.stored(rng, camera.take_photo(rng, shaken, electrons=500).noisy, 92)

    def gain(photo: np.ndarray, truth: np.ndarray, given: object = "auto") -> float:
        photo, truth = np.moveaxis(photo, 0, -1), np.moveaxis(truth, 0, -1)
        return score(restore(cases.eight_bits(photo), given).image, truth)[0] - score(photo, truth)[0]

    return {
        "high ISO": gain(camera.stored(rng, sharp.noisy, 92), sharp.noise_free),
        "JPEG at quality 20": gain(camera.stored(rng, scene, 20), scene),
        "shake at high ISO": gain(blurred, scene),
        "the same, PSF given": gain(blurred, scene, psf),
    }


def simulated() -> None:
    """Print the gains of `restore` on photos from the simulated camera, with random settings."""
    gains = [_gains(name, np.random.default_rng(_FIRST_SEED + number)) for number, name in enumerate(_SCENES)]
    columns = {kind: [one[kind] for one in gains] for kind in gains[0]}
    rows = [[kind, f"{np.mean(found):.2f}", f"{min(found):.2f}"] for kind, found in columns.items()]
    show(f"A simulated camera, {len(_SCENES)} scenes: gain in dB of the luma", ["photo", "mean", "least"], rows)


def speed() -> None:
    """Print the time to restore a sharp, noisy 12-megapixel photo, beside that to deblur a shaken one."""
    case = real_sizes.photo((3000, 4000))
    tile = camera.take_photo(np.random.default_rng(_FIRST_SEED), np.full((3, 1000, 1000), 0.4, np.float32), 150)
    noisy = cases.eight_bits(case.truth + np.tile(np.moveaxis(tile.noisy - tile.noise_free, 0, -1), (3, 4, 1)))
    shaken = cases.eight_bits(case.observed)
    jobs = {
        "`deblur`, PSF given": lambda side: deblur(shaken[:side, :side], case.psf),
        "`denoise`, learned": lambda side: denoise(noisy[:side, :side], regularizer="learned"),
        "`restore`, a sharp noisy photo": lambda side: restore(noisy[:side, :side]),
    }
    times = {}
    for name, job in jobs.items():
        job(200)  # This loads the kernels and the networks.
        begin = time.process_time()
        job(None)
        times[name] = time.process_time() - begin
    rows = [[name, value, value / times["`deblur`, PSF given"]] for name, value in times.items()]
    show("12 megapixels", ["job", "CPU seconds", "over `deblur`"], rows)
