"""`rsdcm clear`: free the space that superseded results take."""

from pathlib import Path

from rsdcm_bids._errors import InputError
from rsdcm_bids.derivatives._formats import sidecar_path
from rsdcm_bids.derivatives._stored_fits import find_fits, subject_folders
from rsdcm_bids.derivatives._superseded import delete_superseded, superseded_files


def clear_superseded(out_dir: Path, dry_run: bool = False) -> tuple[list[Path], int, int]:
    """Delete superseded results, but for the series of fits that are still in place.

    Returns the files, their size in bytes, and how many others were spared.
    """
    if not out_dir.is_dir():
        raise InputError(f"{out_dir} is not a folder. Name the folder that holds superseded/.")
    found = superseded_files(out_dir)
    needed = {
        file
        for folder in ((out_dir, *subject_folders(out_dir).values()) if found else ())
        for fit in find_fits(folder)
        if fit.is_outdated
        for table in filter(None, fit.fitted_tables())
        for file in (table, sidecar_path(table))
    }
    doomed = [path for path in found if path not in needed]
    size = sum(path.lstat().st_size for path in doomed)
    if not dry_run:
        delete_superseded(out_dir, needed)
    return doomed, size, len(found) - len(doomed)
