"""Scores `merge` against the best single frame after `restore`, beside a plain mean and Fourier burst accumulation."""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import torch
from scipy import fft

from benchmarks import cases, everyday, photos, real_sizes
from benchmarks.report import peak_memory, show
from restoration import merge, merge_files, restore
from restoration.arrays.layout import as_float
from restoration.formats.reading import read_picture
from restoration.merging.exposure import matched
from restoration.merging.filters import smoothed
from restoration.merging.registration import Target, warped
from restoration.training import camera

Score = Callable[[np.ndarray, int], float]  # It takes a picture, and the index of the frame that it lines up with.

_HEADER = ["burst", "frames", "best frame", "that, restored", "aligned mean", "Fourier accumulation", "`merge`", "gain"]
_RESTORED = 2  # Only this many frames, those that score best as they are, are restored for the comparison.
_FOURIER_POWER = 11  # The value that Delbracio and Sapiro (2015) recommend.
_SCENES = ("astronaut", "chelsea", "coffee", "motorcycle")  # No network was trained on these.
_FIRST_SEED, _COUNT, _SIDE, _BALL = 10**7, 8, 288, 28


def _aligned(frames: list[np.ndarray], reference: int) -> Iterator[np.ndarray]:
    """Yield the frames as (channels, height, width) arrays, with the registration and exposure that `merge` gives."""
    images = (as_float(np.atleast_3d(frame)).permute(2, 0, 1)[:, None] for frame in (frames[reference], *frames))
    target = Target(fixed := next(images))
    for image in images:
        if (homography := target.locate(image)) is not None:
            moved = matched(warped(image, homography), fixed, is_linear=False)[0]
            yield torch.where(moved.isnan(), fixed, moved)[:, 0].numpy()


def aligned_mean(frames: list[np.ndarray], reference: int) -> np.ndarray:
    """Return the plain mean of the registered frames."""
    return np.moveaxis(np.mean([*_aligned(frames, reference)], 0), 0, -1).squeeze()


def fourier_accumulation(frames: list[np.ndarray], reference: int) -> np.ndarray:
    """Return the mean in which each frequency comes mostly from the frames that are strongest there."""
    total, weights, shape = 0.0, 0.0, frames[0].shape[:2]
    for frame in _aligned(frames, reference):
        spectrum = fft.fft2(frame)
        strength = torch.from_numpy(fft.fftshift(np.abs(spectrum).mean(0)))[None, None]
        weight = fft.ifftshift(smoothed(strength, min(shape) / 50)[0, 0].double().numpy())
        total, weights = total + spectrum * weight**_FOURIER_POWER, weights + weight**_FOURIER_POWER
    return np.moveaxis(fft.ifft2(total / weights).real.clip(0, 1), 0, -1).squeeze()


def _row(name: str, frames: list[np.ndarray], score: Score) -> list[Any]:
    as_taken = [score(as_float(frame).numpy(), index) for index, frame in enumerate(frames)]
    single = max(score(restore(frames[index]).image, index) for index in np.argsort(as_taken)[-_RESTORED:])
    result = merge(frames)
    others = (way(frames, result.reference) for way in (aligned_mean, fourier_accumulation))
    scores = [score(image, result.reference) for image in (*others, result.image)]
    return [name, len(frames), *(f"{value:.2f}" for value in (max(as_taken), single, *scores, scores[-1] - single))]


def real(data: Path | None) -> None:
    """Print the scores on real shaken bursts."""
    rows = []
    if data:
        bursts = {"village": ("bursts/village/*.png", "bursts/village-sharp.png")}
        bursts |= {f"Köhler {n}": (f"kohler/{n}-*-blurred.png", f"kohler/{n}-sharp.jpg") for n in range(1, 5)}
        for name, (pattern, sharp) in bursts.items():
            frames, truth = [read_picture(path).pixels for path in sorted(data.glob(pattern))], cases.read(data / sharp)
            rows.append(_row(name, frames, lambda image, _, truth=truth: photos.kohler_score(image, truth)))  # type: ignore[misc]
    show("Real shaken bursts (needs --data): dB", _HEADER, rows)


def _hand_held(scene: np.ndarray, rng: np.random.Generator, size: tuple[int, int]) -> np.ndarray:
    """Return the middle of the scene at that (height, width), after a random shift, rotation and perspective."""
    height, width = size
    corners = np.array([[0, 0], [width, 0], [width, height], [0, height]]) - (width / 2, height / 2)
    turn = cv2.getRotationMatrix2D((0, 0), rng.normal(0, 0.5), 1)[:, :2]
    seen = corners @ turn + np.array(scene.shape[1::-1]) / 2 + rng.normal(0, 3, 2) + rng.normal(0, 0.5, (4, 2))
    homography = cv2.getPerspectiveTransform(*np.array([seen, corners + (width / 2, height / 2)], np.float32))
    return cv2.warpPerspective(scene, homography, (width, height), None, cv2.INTER_CUBIC, cv2.BORDER_REFLECT).clip(0, 1)


def _high_iso(name: str, rng: np.random.Generator) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return hand-held frames at a high ISO, across which a ball rolls, and the same frames without noise."""
    scene, ball = cases.sample(name, colour=True), cases.sample("immunohistochemistry", colour=True)[:_SIDE, :_SIDE]
    rows, columns = np.indices((_SIDE, _SIDE))
    # The simulated camera draws new settings for each photo, so all the frames are taken as one square sheet.
    sheet = np.zeros((9, _SIDE, _SIDE, 3), np.float32)
    for index in range(len(sheet)):
        cover = (_BALL - np.hypot(rows - 200, columns - 40 - 20 * index)).clip(0, 1)[..., None]
        frame = _hand_held(scene, rng, (_SIDE, _SIDE)) * (1 - cover) + np.roll(ball, 20 * index, 1) * cover
        sheet[index] = (frame * rng.uniform(0.96, 1.04)).clip(0, 1)
    photo = camera.take_photo(
        rng, np.moveaxis(np.vstack([np.hstack([*row]) for row in np.split(sheet, 3)]), -1, 0), 150
    )

    def frames(image: np.ndarray) -> list[np.ndarray]:
        return [frame for row in np.split(np.moveaxis(image, 0, -1), 3) for frame in np.split(row, 3, 1)][:_COUNT]

    return frames(cases.eight_bits(camera.stored(rng, photo.noisy, 92))), frames(photo.noise_free)


def noisy() -> None:
    """Print the scores on simulated bursts at a high ISO, with a moving object."""
    rows = []
    for number, name in enumerate(_SCENES):
        frames, truths = _high_iso(name, np.random.default_rng(_FIRST_SEED + number))
        rows.append(_row(name, frames, lambda image, index, truths=truths: everyday.score(image, truths[index])[0]))  # type: ignore[misc]
    show("Simulated bursts at a high ISO, with a moving object: dB", _HEADER, rows)


def speed() -> None:
    """Print the time to merge eight shaken 12-megapixel frames, over that of restoring the reference frame alone."""
    rng, size, frames, truths = np.random.default_rng(_FIRST_SEED), (3000, 4000), [], []
    scene, middle = real_sizes.photo(size).truth, np.s_[900:2100, 1400:2600]
    for _ in range(_COUNT):
        sharp = _hand_held(scene, rng, size)
        shaken = cv2.filter2D(sharp, -1, cases.shake_kernel(rng, 2 * int(rng.integers(12, 20)) + 1))
        frames.append(cases.eight_bits(shaken + 0.005 * rng.standard_normal(shaken.shape, np.float32)))
        truths.append(sharp[middle].copy())
    merge([frame[1000:1200, 1500:1700] for frame in frames[:3]], kind="photo")  # This loads the kernels and networks.
    begin = time.process_time()
    result = merge(frames)
    timed, reference = {"`merge`": (time.process_time() - begin, result.image[middle])}, result.reference
    for name, way in {
        "`restore`, one frame": lambda frames, index: restore(frames[index]).image,
        "aligned mean": aligned_mean,
        "Fourier accumulation": fourier_accumulation,
    }.items():
        begin, image = time.process_time(), way(frames, reference)
        timed[name] = time.process_time() - begin, image[middle]
    rows = [
        [name, took, took / timed["`restore`, one frame"][0], f"{everyday.score(image, truths[reference])[0]:.2f}"]
        for name, (took, image) in timed.items()
    ]
    show("Eight shaken frames of 12 megapixels", ["job", "CPU seconds", "over `restore`", "dB in the middle"], rows)


def memory() -> None:
    """Print the peak memory of merging a short clip, and one that is eight times as long."""
    rng, scene, rows = np.random.default_rng(_FIRST_SEED), cases.sample("astronaut", colour=True), []
    with tempfile.TemporaryDirectory() as folder:
        for length in (2, 10, 80):  # The first loads the kernels and the networks.
            with av.open(path := f"{folder}/{length}.mkv", "w") as container:
                stream = container.add_stream("ffv1", 25, width=400, height=400, pix_fmt="bgr0")
                for _ in range(length):
                    frame = _hand_held(scene, rng, (400, 400)) + rng.normal(0, 0.03, (400, 400, 3))
                    container.mux(stream.encode(av.VideoFrame.from_ndarray(cases.eight_bits(frame), "rgb24")))
                container.mux(stream.encode())
            rows.append([length, peak_memory(lambda: merge_files(path)) / 1e6])  # noqa: B023
    show("Clips of 400×400 pixels", ["frames", "peak memory, MB"], rows[1:])
