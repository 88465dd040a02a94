"""The geometry of spheres: whether they overlap, and which voxels they hold."""

from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.distance import pdist

from rsdcm_bids._errors import InputError
from rsdcm_bids.tables._spheres import Spheres

ROUNDING_MM = 1e-3
"""Headers store affines in single precision."""


def refuse_overlap(path: Path, spheres: Spheres) -> None:
    """Two regions that share voxels would seem connected by that alone."""
    first, second = np.triu_indices(len(spheres.names), 1)
    distances = pdist(spheres.centres)
    excess = spheres.radii[first] + spheres.radii[second] - distances
    if n_pairs := np.count_nonzero(excess > ROUNDING_MM):
        worst = excess.argmax()
        a, b = first[worst], second[worst]
        fitting = np.floor(5 * distances.min()) / 10
        raise InputError(
            f"{path}: the spheres {spheres.names[a]!r} and {spheres.names[b]!r} overlap. Their "
            f"centres are {distances[worst]:.3g} mm apart, and their radii are "
            f"{spheres.radii[a]:g} and {spheres.radii[b]:g} mm."
            + (f" In all, {n_pairs} pairs overlap." if n_pairs > 1 else "")
            + " Shared voxels would pass for a connection. Move or remove one"
            + (f", or give a column radius: {fitting:g} mm suits all." if fitting else ".")
        )


def sphere_voxels(centre: np.ndarray, radius: float, affine: np.ndarray) -> np.ndarray:
    """Indices [voxel, 3] of the voxels whose centres lie in the sphere, or else of the nearest.

    The grid is taken to go on for ever, so that the share outside a scan can be counted.
    """
    inverse = np.linalg.inv(affine)
    middle = apply_affine(inverse, centre)
    reach = radius * np.linalg.norm(inverse[:3, :3], axis=1)
    box = map(slice, np.floor(middle - reach).astype(int), np.ceil(middle + reach).astype(int) + 1)
    voxels = np.mgrid[tuple(box)].reshape(3, -1).T
    distances = np.linalg.norm(apply_affine(affine, voxels) - centre, axis=1)
    inside = distances <= radius + ROUNDING_MM
    return voxels[inside] if inside.any() else voxels[[distances.argmin()]]
