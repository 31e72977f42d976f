"""Fits the shape of a real lens's defocus kernel to the dark rings of the picture's power spectra.

A defocused point shows the aperture. Off the axis the barrel cuts it to an oval, and spherical aberration brightens or
dims its rim. A kernel of free shape would fit the noise, as defocus leaves so little detail, so only these are fitted.
"""

import math

import numpy as np
from scipy import optimize

from restoration.arrays.transfers import downloaded, uploaded
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.noise import floored_sigma
from restoration.blind.fitting.kernel_shape import GROWTH
from restoration.blind.fitting.power_cost import PowerCost
from restoration.blind.fitting.refinement import REFINEMENT_ROUNDS, most_textured_part, patch_side
from restoration.psf.shapes import Array, disk

# How far real apertures spread about the ideal disk, as standard deviations: the logarithm of the radius, the
# elongation along the axes and along the diagonals, and the logarithm of the rim's brightness over the middle's.
_SPREADS = np.array([0.1, 0.06, 0.06, 0.6])
_OVERCOUNT = 10  # Ratio by which the likelihood overstates its evidence, as patches overlap and are not Gaussian.


def aperture(radius: float, shape: Array, side: int) -> Array:
    """Return the (side, side) kernel of an aperture whose four parameters are in units of `_SPREADS`."""
    growth, axial, diagonal, rim = shape * _SPREADS
    down, across = np.indices((side, side)) - side // 2
    distance = np.hypot((1 + axial) * down + diagonal * across, (1 - axial) * across + diagonal * down)
    radius *= math.exp(growth)
    light = (0.5 + radius - distance).clip(0, 1) * np.exp(rim * np.minimum(distance / radius, 1) ** 3)
    return light / light.sum()


def fit_aperture(radius: float, image: GreyImage) -> Array:
    """Return the most probable aperture near the disk of that radius, or the disk if the picture is too small."""
    side = 2 * (math.ceil(1.3 * radius) + GROWTH) + 1
    part, patch = most_textured_part(image, side), patch_side(disk(radius), side)
    if min(part.values.shape) < patch:
        return disk(radius)
    power, shape = PowerCost(part, patch, floored_sigma(part.values)), np.zeros(len(_SPREADS))

    def cost(trial: Array) -> tuple[float, Array]:
        """Return the negative log posterior and its gradient. Each parameter's prior is a standard normal."""
        kernel = aperture(radius, trial, side)
        patch_costs, by_kernel = downloaded(*power.terms(uploaded(kernel, part.values)))
        jacobian = [(aperture(radius, trial + step, side) - kernel) / 1e-3 for step in 1e-3 * np.eye(len(trial))]
        misfit, gradient = patch_costs.sum(dtype=np.float64), np.tensordot(jacobian, by_kernel, 2)
        return float(misfit / _OVERCOUNT + trial @ trial / 2), gradient / _OVERCOUNT + trial

    for _ in range(2 * REFINEMENT_ROUNDS):
        power.fit_scenes(uploaded(aperture(radius, shape, side), part.values), steps=REFINEMENT_ROUNDS)
        shape = optimize.minimize(cost, shape, jac=True, bounds=[(-2, 2)] * len(shape), options={"maxfun": 5}).x
    return aperture(radius, shape, side)
