"""Small scans and atlases for the tests of the readers."""

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, LabelAxis, SeriesAxis

from rsdcm_bids.regions._atlas import load_atlas

AFFINE = nib.affines.from_matvec(3 * np.eye(3), [-12, -9, -6])
SIGNAL = np.random.default_rng(0).normal(100, 5, (12, 3))


def slab_labels():
    """Three slabs along x, labelled with gaps and out of order."""
    labels = np.zeros((8, 6, 4), np.int16)
    labels[:2], labels[2:6], labels[6:] = 40, 7, 1001
    labels[:, 0] = 0
    return labels


def save(path, values, affine=AFFINE):
    nib.Nifti1Image(values, affine).to_filename(path)
    return path


def slab_atlas(folder, name="atlas-Slabs_dseg.nii.gz", labels=None, affine=AFFINE):
    (folder / "slabs.tsv").write_text("index\tname\n40\tleft\n7\tmiddle\n1001\tright\n")
    image = save(folder / name, slab_labels() if labels is None else labels, affine)
    return load_atlas(image, folder / "slabs.tsv")


def slab_scan():
    """Voxels [x, y, z, time] in which each slab holds its column of SIGNAL."""
    scan = np.zeros((8, 6, 4, len(SIGNAL)), np.float32)
    for label, signal in zip((40, 7, 1001), SIGNAL.T, strict=True):
        scan[slab_labels() == label] = signal
    return scan


def cortex(left, right, n_vertices=10):
    return BrainModelAxis.from_surface(
        np.array(left), n_vertices, "CortexLeft"
    ) + BrainModelAxis.from_surface(np.array(right), n_vertices, "CortexRight")


def save_dtseries(path, values, grayordinates, t_r=0.8):
    axes = SeriesAxis(0, t_r, len(values)), grayordinates
    Cifti2Image(np.asarray(values, np.float32), axes).to_filename(path)
    return path


def save_dlabel(path, labels, grayordinates):
    table = {int(label): (f"area{label}", (0, 0, 0, 1)) for label in np.unique(labels)}
    axes = LabelAxis(["parcels"], [table]), grayordinates
    Cifti2Image(np.array([labels], np.float32), axes).to_filename(path)
    # Workbench leaves pixdim at zero.
    raw = path.read_bytes()
    header = nib.Nifti2Header(raw[:540], check=False)
    header["pixdim"][1:] = 0
    path.write_bytes(header.binaryblock + raw[540:])
    return path
