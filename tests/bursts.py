"""Bursts with known truths. SciPy moves and blurs their frames."""

import numpy as np
from scenes import photo
from scipy import ndimage

# With these options, the merged frames are not restored any further, so that a test sees the merge itself.
UNRESTORED = {"psf": [[1.0]], "regularizer": "itv", "noise": "gaussian", "lam": 0, "max_iter": 0}


def moved(scene, homography):
    """Return the frame in which the homography gives the (column, row) of each of the scene's points."""
    rows, columns = np.indices(scene.shape[:2])
    across, down, scale = np.tensordot(np.linalg.inv(homography), [columns, rows, np.ones_like(rows)], 1)
    planes = np.moveaxis(np.atleast_3d(scene), 2, 0)
    frame = [ndimage.map_coordinates(plane, [down / scale, across / scale], mode="mirror") for plane in planes]
    return np.dstack(frame).reshape(scene.shape)


def pose(across=0.0, down=0.0, degrees=0.0, tilt=0.0, centre=64):
    """Return the homography of a shift, after a rotation and a perspective tilt about (centre, centre)."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    to_centre = np.array([[1, 0, -centre], [0, 1, -centre], [0, 0, 1]])
    turn = np.array([[cosine, -sine, across], [sine, cosine, down], [tilt, 0, 1]])
    return np.linalg.inv(to_centre) @ turn @ to_centre


def hand_held(scenes, sigma=0.03, seed=0):
    """Return a noisy frame of each scene. The first keeps its geometry, and the others are moved a little."""
    rng = np.random.default_rng(seed)
    poses = [np.eye(3), *(pose(*rng.uniform(-3, 3, 2), rng.uniform(-1, 1)) for _ in scenes[1:])]
    return [moved(scene, one) + rng.normal(0, sigma, scene.shape) for scene, one in zip(scenes, poses, strict=True)]


def eight_bit_burst(count=4, side=96, colour=True):
    frames = hand_held([photo(side, colour)] * count)
    return [np.rint(255 * frame.clip(0, 1)).astype(np.uint8) for frame in frames]


def stars(homography=None, width=1.5, side=128):
    """Return 40 Gaussian stars of that σ on a sky of 100 counts, drawn at their exact places under the homography."""
    rng, (rows, columns) = np.random.default_rng(5), np.indices((side, side))
    places = np.vstack([rng.uniform(8, side - 8, (2, 40)), np.ones(40)])
    places = places if homography is None else homography @ places
    sky = np.full((side, side), 100.0)
    for (column, row), flux in zip((places[:2] / places[2]).T, rng.uniform(2000, 20000, 40), strict=True):
        sky += flux / (2 * np.pi * width**2) * np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / (2 * width**2))
    return sky


def error(image, truth, border=8):
    """Return the RMS error away from the edges."""
    return np.sqrt(np.mean((np.asarray(image) - truth)[border:-border, border:-border] ** 2))
