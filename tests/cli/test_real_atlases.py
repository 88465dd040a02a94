"""Published atlases through the installed command."""

import os

import nibabel as nib
import numpy as np
from numpy.testing import assert_allclose

from tests.inputs import confounds, folder_of, only, participant, read_tsv, save_table, write_run
from tests.regions.images import save, save_dtseries

N_VOLUMES = 100
OPTIONS = "--denoise-strategy", "none", "--min-time", 0


def painted(n_parcels):
    """Series [time, label]. Label 0, the background, is flat."""
    series = np.random.default_rng(0).normal(100, 1, (N_VOLUMES, n_parcels + 1))
    series[:, 0] = 0
    return series.astype(np.float32)


def test_cifti_with_gordon_from_the_cache(tmp_path, test_data):
    dlabel = test_data / "atlas/atlas-Gordon_space-fsLR_den-32k_dseg.dlabel.nii"
    labels = np.asarray(nib.Nifti2Image.from_filename(dlabel).dataobj, int).ravel()
    axis = nib.load(test_data / "fmriprep/one_frame_91k.dtseries.nii").header.get_axis(1)
    vertex = axis.vertex + 32492 * (axis.name == "CIFTI_STRUCTURE_CORTEX_RIGHT")
    series, folder = painted(333), folder_of(tmp_path / "in", "sub-01")
    values = series[:, np.where(axis.surface_mask, labels[vertex], 0)]
    save_dtseries(folder / "sub-01_task-rest_space-fsLR_den-91k_bold.dtseries.nii", values, axis, 2)
    save_table(folder / "sub-01_task-rest_desc-confounds_timeseries.tsv", confounds(N_VOLUMES))

    cached = os.environ | {"RSDCM_ATLAS_CACHE": str(dlabel.parent)}
    participant(tmp_path / "in", tmp_path / "out", "--networks", "Salience", *OPTIONS, env=cached)

    assert_allclose(read_tsv(only(tmp_path / "out", "*_timeseries.tsv")), series[:, 1:], rtol=1e-6)
    matrix = read_tsv(only(tmp_path / "out", "*atlas-Gordon_seg-Salience_stat-effective_*.tsv"))
    assert list(matrix["target"]) == [
        "L_Salience_1",
        "L_Salience_2",
        "R_Salience_3",
        "R_Salience_4",
    ]


def test_schaefer_on_a_mirrored_grid_with_a_spreadsheets_labels(tmp_path, test_data):
    stem = test_data / "atlas/Schaefer2018_100Parcels_17Networks_order"
    atlas, table = f"{stem}_FSLMNI152_2mm.nii.gz", read_tsv(f"{stem}_info.tsv")
    table["network"] = table["name"].str.split("_").str[2]
    table.to_csv(tmp_path / "labels.csv", sep=";", encoding="utf-16")
    coarse = nib.as_closest_canonical(nib.load(atlas)).slicer[::3, ::3, ::3]
    series = painted(100)
    bold = write_run(tmp_path / "in", series=series[:, :5], ending=".nii")
    save(bold, series.T[np.asarray(coarse.dataobj, int)], coarse.affine)

    regions = "--atlas", atlas, "--atlas-labels", tmp_path / "labels.csv", "--networks", "TempPar"
    participant(tmp_path / "in", tmp_path / "out", *regions, *OPTIONS)

    assert_allclose(read_tsv(only(tmp_path / "out", "*_timeseries.tsv")), series[:, 1:], rtol=1e-6)
    matrix = read_tsv(only(tmp_path / "out", "*seg-TempPar_stat-effective_*.tsv"))
    assert list(matrix["target"]) == list(table["name"][table["network"] == "TempPar"])
