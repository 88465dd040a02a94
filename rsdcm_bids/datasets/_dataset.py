"""Which dataset a folder holds, and the files and facts that belong to one of its runs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json
from rsdcm_bids._names import (
    APP_NAME,
    GRID,
    PROCESSING,
    dataset_root,
    entities,
    identity,
    scan_key,
    scan_name,
    stem,
)
from rsdcm_bids.datasets._producer import FMRIPREP, NIBABIES, XCP_D, Producer, read_producer

SUBJECTS_PROBED = 50
"""How many subjects' files tell an undescribed dataset's kind. A huge raw one is not walked."""

_CONFOUNDS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv")


@dataclass(frozen=True)
class Dataset:
    root: Path
    is_xcpd: bool
    """Whether it holds regional series as XCP-D names them, rather than images."""

    @property
    def producer(self) -> Producer:
        return read_producer(self.root)

    def subjects(self) -> list[str]:
        return sorted(path.name[4:] for path in self.root.glob("sub-*") if path.is_dir())


def locate_dataset(bids_dir: Path) -> Dataset:
    """The fMRIPrep or XCP-D output at `bids_dir`, or else in it. fMRIPrep's is preferred."""
    if not bids_dir.is_dir():
        raise InputError(f"BIDS_DIR {bids_dir} is not a folder.")
    if _is_ours(bids_dir):
        raise InputError(f"{bids_dir} holds the output of {APP_NAME}. Pass fMRIPrep's or XCP-D's.")
    if dataset := _recognise(bids_dir):
        return dataset
    # Before version 21, fMRIPrep and XCP-D wrote into a subfolder of their own name.
    patterns = (
        "derivatives/*",
        "derivatives/*/fmriprep",
        "derivatives/*/xcp_d",
        "fmriprep",
        "xcp_d",
        "xcp_d-*",
    )
    folders = [folder for pattern in patterns for folder in sorted(bids_dir.glob(pattern))]
    found = [dataset for folder in folders if (dataset := _recognise(folder))]
    found = [dataset for dataset in found if not dataset.is_xcpd] or found
    found = [dataset for dataset in found if dataset.producer.name == XCP_D] or found
    if len(found) > 1:
        listing = ", ".join(str(dataset.root) for dataset in found)
        raise InputError(f"Several preprocessed datasets: {listing}. Pass one of them as BIDS_DIR.")
    if not found:
        hint = " Pass the folder above it." if bids_dir.name.startswith("sub-") else ""
        hint += f" It was made by {producer}." if (producer := str(read_producer(bids_dir))) else ""
        raise InputError(
            f"No preprocessed runs found in {bids_dir} or under its derivatives/.{hint} "
            "fMRIPrep comes first: run it on the raw data, then pass its output (or XCP-D's)."
        )
    return found[0]


def check_output_folder(out_dir: Path, *inputs: Path) -> None:
    """Refuse to write among someone else's files."""
    if out_dir.exists() and not out_dir.is_dir():
        raise InputError(f"OUT_DIR {out_dir} is a file, not a folder.")
    foreign = (out_dir / "dataset_description.json").exists() and not _is_ours(out_dir)
    if foreign or any(out_dir.resolve() == folder.resolve() for folder in inputs):
        raise InputError(f"OUT_DIR {out_dir} holds another dataset. Choose a folder of its own.")


def _is_ours(folder: Path) -> bool:
    return read_producer(folder).name.lower() == APP_NAME


def _recognise(folder: Path) -> Dataset | None:
    name = read_producer(folder).name
    if name.lower() == APP_NAME or not folder.is_dir():
        return None
    if name in (FMRIPREP, NIBABIES, XCP_D):
        return Dataset(folder, is_xcpd=name == XCP_D)
    for subject in islice(folder.glob("sub-*/"), SUBJECTS_PROBED):
        for path in (*subject.glob("func/*"), *subject.glob("ses-*/func/*")):
            if is_preprocessed(path) or is_parcellated(path):
                return Dataset(folder, is_xcpd=is_parcellated(path))
    return None


def is_surface(path: Path) -> bool:
    return path.name.endswith(".dtseries.nii")


def is_preprocessed(path: Path) -> bool:
    """Whether the name is that of one of fMRIPrep's BOLD series."""
    desc = entities(path).get("desc")
    if path.name.endswith("_bold.dtseries.nii"):
        return desc in (None, "preproc")
    return desc == "preproc" and path.name.endswith(("_bold.nii", "_bold.nii.gz"))


def is_parcellated(path: Path) -> bool:
    """Whether the name is that of one of XCP-D's tables of regional series."""
    return (
        path.name.endswith("_timeseries.tsv")
        and atlas_of(path) is not None
        and entities(path).get("stat", "mean") == "mean"
    )


def atlas_of(path: Path) -> str | None:
    """XCP-D called the entity `seg` from 0.7 to 0.14, and `atlas` before and since.

    Entities that tell an atlas's variants apart are part of its name, as in SchaeferScale100.
    """
    found = entities(path)
    if "atlas" not in found and "seg" not in found:
        return None
    name, *variants = (key for key in ("atlas", "seg", "scale") if key in found)
    return found[name] + "".join(key.title() + found[key] for key in variants)


def companions(path: Path, endings: tuple[str, ...], ignore: tuple[str, ...]) -> Iterator[Path]:
    """The files beside `path` that have its entities, but for those in `ignore`.

    Those that also spell them alike come first.
    """
    wanted, spelling = identity(path, ignore), stem(path, ignore)
    beside = (other for ending in endings for other in sorted(path.parent.glob(f"sub-*{ending}")))
    found = [other for other in beside if identity(other, ignore) == wanted]
    return iter(sorted(found, key=lambda other: stem(other, ignore) != spelling))


def possible_scans(path: Path) -> list[str]:
    """The scans that a file could be of. That is its own entities, unless it has lost some.

    fMRIPrep names CIFTI series by a pattern of their own, which lacks entities that the scan's
    other files have. Such a series has neither confounds nor a volume under its own name.
    """
    own, beside = scan_key(path), sorted(path.parent.glob("sub-*")) if is_surface(path) else []
    series = [other for other in beside if is_preprocessed(other)]
    others = [file for file in beside if file.name.endswith(_CONFOUNDS)]
    others += [file for file in series if not is_surface(file)]
    scans = {scan_key(other): scan_name(other) for other in others}
    complete = {scan_key(other) for other in series if is_surface(other)}
    fuller = [
        name
        for key, name in scans.items()
        if entities(own).items() < entities(key).items() and "part" not in entities(key)
        if key not in complete
    ]
    return fuller if fuller and own not in scans else [scan_name(path)]


def find_confounds(bold: Path) -> Path | None:
    """The run's own table of confounds, never that of a run with a similar name."""
    exact, scans = (*PROCESSING, *GRID), possible_scans(bold)
    # One table serves all echoes and parts, and versions differ on whether its name has them.
    searches = [(bold, exact), (bold, (*exact, "echo")), (bold, (*exact, "echo", "part"))]
    if len(scans) == 1:
        searches.append((bold.with_name(scans[0]), (*exact, "echo")))
    found = (table for name, ignore in searches for table in companions(name, _CONFOUNDS, ignore))
    return next(found, None)


def find_mask(bold: Path) -> Path | None:
    return next(
        companions(bold, ("_desc-brain_mask.nii.gz", "_desc-brain_mask.nii"), ("desc",)), None
    )


def inherited_metadata(path: Path, suffix: str) -> dict[str, Any]:
    """A file's metadata by BIDS inheritance: nearer and more specific sidecars win."""
    own, root, metadata = entities(path).items(), dataset_root(path), {}
    for folder in reversed([folder for folder in path.parents if folder.is_relative_to(root)]):
        sidecars = [
            sidecar
            for sidecar in (*folder.glob(f"*_{suffix}.json"), *folder.glob(f"{suffix}.json"))
            if entities(sidecar).items() <= own and not sidecar.name.startswith(".")
        ]
        for sidecar in sorted(sidecars, key=lambda sidecar: len(entities(sidecar))):
            metadata.update(read_json(sidecar))
    return metadata
