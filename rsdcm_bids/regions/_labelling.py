"""Arithmetic on images of parcel labels."""

from collections.abc import Sequence

import numpy as np
from nibabel.affines import apply_affine

LOOK_UP = 2**16
"""An image with more voxels than this, and smaller labels, is quicker to look up in a table."""


def label_positions(labels: np.ndarray, indices: Sequence[int]) -> np.ndarray:
    """Replace each label by its position in `indices`, or by -1 if it is not there."""
    many = labels.dtype.kind in "iu" and labels.size > LOOK_UP
    if many and labels.min() >= 0 and labels.max() < LOOK_UP:
        return label_positions(np.arange(LOOK_UP), indices)[labels]
    order = np.argsort(indices)
    ordered = np.asarray(indices)[order]
    slot = np.minimum(np.searchsorted(ordered, labels), len(ordered) - 1)
    return np.where(ordered[slot] == labels, order[slot], -1)


def label_centroids(labels: np.ndarray, affine: np.ndarray, indices: Sequence[int]) -> np.ndarray:
    """World coordinates [parcel, 3] of the parcels' centres; NaN for a parcel with no voxel."""
    voxels = np.nonzero(labels)
    parcel = label_positions(labels[voxels], indices)
    sums = [np.bincount(parcel + 1, axis, len(indices) + 1)[1:] for axis in voxels]
    sizes = np.bincount(parcel + 1, minlength=len(indices) + 1)[1:]
    return apply_affine(affine, np.transpose(sums) / np.where(sizes, sizes, np.nan)[:, None])
