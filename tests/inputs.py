"""Tiny datasets with the names of fMRIPrep and XCP-D, and the installed commands to run on them."""

import json
import subprocess
import sysconfig
from functools import cache
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from rsdcm_bids.model import simulate_bold

SCRIPTS = Path(sysconfig.get_path("scripts"))
NAMES = ["a", "b", "c", "d", "e"]
NETWORKS = ["Front", "Front", "Front", "Back", "Back"]
T_R, N_VOLUMES = 2.0, 200
SPACE = "MNI152NLin6Asym"
AFFINE = np.diag([10.0, 10.0, 10.0, 1.0])
LABELS = np.broadcast_to(np.arange(1, 6, dtype=np.int16)[:, None, None], (5, 2, 2))


@cache
def signal(seed=0, n_volumes=N_VOLUMES):
    """BOLD [time, region] with one edge, from a to c."""
    network = -0.5 * np.eye(len(NAMES))
    network[2, 0] = 0.6
    bold = simulate_bold(network, n_volumes, T_R, snr=30, random_state=seed)
    bold = bold / bold.std()
    bold.flags.writeable = False
    return bold


def write_atlas(folder):
    """Returns the options that use it."""
    image, labels = folder / "atlas-Tiny_dseg.nii.gz", folder / "atlas-Tiny_dseg.tsv"
    nib.Nifti1Image(LABELS, AFFINE).to_filename(image)
    table = pd.DataFrame({"index": range(1, 6), "name": NAMES, "network": NETWORKS})
    table.to_csv(labels, sep="\t", index=False)
    return ["--atlas", image, "--atlas-labels", labels]


def folder_of(root, stem):
    parts = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
    folder = Path(root, *parts, "func")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def describe(root, name):
    root.mkdir(parents=True, exist_ok=True)
    description = {"Name": name, "BIDSVersion": "1.10.0", "GeneratedBy": [{"Name": name}]}
    (root / "dataset_description.json").write_text(json.dumps(description))


def save_table(path, table):
    pd.DataFrame(table).to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def confounds(n_volumes=N_VOLUMES, moved=(), seed=0):
    rng = np.random.default_rng(seed)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(rng.standard_normal((n_volumes, 6)), columns=names)
    table = table.join(table.diff().add_suffix("_derivative1"))
    table = table.join(table.pow(2).add_suffix("_power2"))
    table[["white_matter", "csf", "global_signal"]] = rng.standard_normal((n_volumes, 3))
    table["framewise_displacement"] = [np.nan] + [0.1] * (n_volumes - 1)
    table.loc[list(moved), "framewise_displacement"] = 1.0
    return table


def write_run(
    root,
    stem="sub-01_task-rest",
    *,
    series=None,
    grid=f"space-{SPACE}",
    moved=(),
    t_r=T_R,
    header_t_r=T_R,
    ending=".nii.gz",
    dtype=np.float32,
):
    """One of fMRIPrep's runs. A NaN column of `series` lies outside the field of view."""
    describe(root, "fMRIPrep")
    series = signal() if series is None else series
    folder = folder_of(root, stem)
    values = np.nan_to_num(1000 + 10 * series.T[LABELS - 1]).astype(np.float32)
    image = nib.Nifti1Image(values, AFFINE, dtype=dtype)
    image.header.set_zooms((10, 10, 10, header_t_r))
    prefix = "_".join(filter(None, (stem, grid, "desc-preproc_bold")))
    image.to_filename(folder / f"{prefix}{ending}")
    (folder / f"{prefix}.json").write_text(json.dumps({"RepetitionTime": t_r} if t_r else {}))
    save_table(folder / f"{stem}_desc-confounds_timeseries.tsv", confounds(len(series), moved))
    return folder / f"{prefix}{ending}"


def write_xcpd(
    root,
    stem="sub-01_task-rest",
    *,
    naming="atlas-{}_stat-mean",
    atlas="Tiny",
    table=None,
    moved=(),
    deleted=True,
):
    """One of XCP-D's runs, whose censored rows are deleted, or else hold nonsense."""
    describe(root, "XCP-D")
    folder = folder_of(root, stem)
    table = pd.DataFrame(signal(), columns=NAMES) if table is None else table
    censored = table.index.isin(moved)
    rows = table[~censored] if deleted else table.add(50 * censored, axis=0)
    prefix = f"{stem}_space-fsLR_{naming.format(atlas)}_timeseries"
    (folder / f"{prefix}.json").write_text(json.dumps({"SamplingFrequency": "TR"}))
    scan = folder / f"{stem}_space-fsLR_den-91k_desc-denoised_bold.json"
    scan.write_text(json.dumps({"RepetitionTime": T_R}))
    save_table(folder / f"{stem}_outliers.tsv", {"framewise_displacement": censored.astype(int)})
    return save_table(folder / f"{prefix}.tsv", rows)


def command(name, *arguments):
    return [str(SCRIPTS / name), *map(str, arguments)]


def run(name, *arguments, expect=0, **options):
    """Run an installed command, check its exit status, and return all that it printed."""
    done = subprocess.run(
        command(name, *arguments), capture_output=True, text=True, timeout=600, **options
    )
    output = done.stdout + done.stderr
    assert done.returncode == expect, output
    assert "Traceback" not in output or "-v" in arguments, output
    return output


def participant(root, out, *arguments, **options):
    return run("rsdcm-bids", root, out, "participant", "--nprocs", 1, *arguments, **options)


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def read_tsv(path, **options):
    return pd.read_csv(path, sep="\t", na_values=["n/a"], keep_default_na=False, **options)


def sidecar(path):
    return json.loads(path.with_suffix(".json").read_text())


def status(out, subject="01"):
    """The status table's rows, by the run's name less its space."""
    table = read_tsv(out / f"sub-{subject}" / f"sub-{subject}_status.tsv", dtype=str).fillna("")
    return {row.run.partition("_space-")[0]: row for row in table.itertuples()}


def snapshot(folder, pattern="*"):
    """Each file's content and time of writing. Older versions of filelock touch their lock."""

    def state(path):
        return path.read_bytes(), None if path.name == ".lock" else path.stat().st_mtime_ns

    files = (path for path in sorted(folder.rglob(pattern)) if path.is_file())
    return {path.relative_to(folder): state(path) for path in files}
