"""Replacing a result without losing it: `superseded/` keeps whatever had to make way.

It holds a folder for each day, laid out like the output folder. A result that is replaced again
on the same day goes to `<day>_2`, and so on.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from datetime import date
from itertools import count
from pathlib import Path

from rsdcm_bids._files import file_digest
from rsdcm_bids.derivatives._writing import drafted, holds, write_bytes

SUPERSEDED = "superseded"

_DAY = re.compile(r"\d{4}-\d\d-\d\d(_\d+)?")


def replace_files(root: Path, files: Mapping[Path, bytes], earlier: Iterable[Path] = ()) -> None:
    """Write one result in the output folder `root`, and keep the result that it replaces.

    The last of `files` vouches for the others: it goes first and comes last. `earlier` lists the
    old result's files, of which those that are not written again go too. The old result is not
    touched until the new one is whole on the disk, and a file that stays the same is not touched
    at all. Where only sidecars change, no number is lost, and no copy is kept.
    """
    changed = [path for path, data in files.items() if not holds(path, data)]
    dropped = [path for path in dict.fromkeys(earlier) if path not in files and path.is_file()]
    loses_numbers = any(path.suffix != ".json" and path.is_file() for path in (*changed, *dropped))
    voucher = list(files)[-1:] if loses_numbers else []
    with drafted({path: files[path] for path in (*changed, *voucher)}) as drafts:
        if loses_numbers:
            _keep_copies(root, [path for path in (*files, *dropped) if path.is_file()])
        for path in (*voucher, *dropped):
            path.unlink(missing_ok=True)
        for path, draft in drafts.items():
            draft.replace(path)


def _keep_copies(root: Path, paths: Sequence[Path]) -> None:
    names, day = [path.relative_to(root) for path in paths], date.today().isoformat()
    folders = (root / SUPERSEDED / (f"{day}_{n}" if n > 1 else day) for n in count(1))
    folder = next(free for free in folders if not any((free / name).exists() for name in names))
    for path, name in zip(paths, names, strict=True):
        write_bytes(folder / name, path.read_bytes())


def _days(root: Path) -> list[Path]:
    folders = sorted((root / SUPERSEDED).glob("*"))
    return [day for day in folders if _DAY.fullmatch(day.name) and not day.is_symlink()]


def find_version(root: Path, path: Path, digest: str) -> Path | None:
    """The file that holds what `path` held when it had `digest`: itself, or a superseded copy."""
    places = (path, *(day / path.relative_to(root) for day in _days(root)))
    return next((file for file in places if file.is_file() and file_digest(file) == digest), None)


def superseded_files(root: Path) -> list[Path]:
    return [path for day in _days(root) for path in sorted(day.rglob("*")) if not path.is_dir()]


def delete_superseded(root: Path, spared: Collection[Path]) -> None:
    """Delete the copies but for `spared`, and the folders that this leaves empty."""
    for path in superseded_files(root):
        if path not in spared:
            path.unlink()
    folders = [path for day in _days(root) for path in (day, *day.rglob("*"))]
    for folder in (*sorted(folders, reverse=True), root / SUPERSEDED):
        if folder.is_dir() and not folder.is_symlink() and not any(folder.iterdir()):
            folder.rmdir()
