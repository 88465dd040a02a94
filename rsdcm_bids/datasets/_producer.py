"""Which program made a dataset, by the word of its description."""

import re
from pathlib import Path
from typing import NamedTuple

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import read_json

FMRIPREP, XCP_D, NIBABIES = "fMRIPrep", "XCP-D", "NiBabies"
_SPELLINGS = {"fmriprep": FMRIPREP, "xcpd": XCP_D, "xcpabcd": XCP_D, "nibabies": NIBABIES}


class Producer(NamedTuple):
    name: str = ""
    """Empty if the dataset does not say."""
    version: str = ""

    def __str__(self) -> str:
        return f"{self.name} {self.version}".strip()


def read_producer(root: Path) -> Producer:
    """The program that ran last. Those before it may be listed too, usually after it."""
    try:
        description = read_json(root / "dataset_description.json")
    except InputError:
        return Producer()
    # BIDS called it PipelineDescription before version 1.4.
    entries = description.get("GeneratedBy") or description.get("PipelineDescription")
    programs = [
        _named(entry)
        for entry in (entries if isinstance(entries, list) else [entries])
        if isinstance(entry, dict) and entry.get("Name")
    ]
    if programs and programs[0].name in (FMRIPREP, NIBABIES):
        return next((program for program in programs if program.name == XCP_D), programs[0])
    return next(iter(programs), Producer())


def _named(entry: dict[str, object]) -> Producer:
    name, version = (" ".join(str(entry.get(key) or "").split()) for key in ("Name", "Version"))
    return Producer(_SPELLINGS.get(re.sub(r"[\W_]", "", name.lower()), name), version)
