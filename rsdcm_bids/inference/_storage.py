"""The saved model: a NumPy .npz archive of plain arrays and one JSON header, with no pickle."""

import json
import os
import uuid
import zipfile
import zlib
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from rsdcm_bids import __version__
from rsdcm_bids._errors import InputError
from rsdcm_bids.inference._records import Fit

FORMAT_VERSION = 2
ARRAY_OPTIONS = ("structure", "positions")
GROUPS = ("parameters", "uncertainty")
"""The fields of a Fit that are dictionaries of arrays, stored as `group.name`."""

Target = str | os.PathLike[str] | IO[bytes]


@dataclass(frozen=True)
class Stored:
    """Everything that a fitted SparseDCM holds."""

    options: dict[str, Any]
    fit: Fit
    names: list[str] | None
    n_volumes: int


def write(target: Target, stored: Stored) -> None:
    """Write to an open binary file, or to a path, where the file appears whole or not at all."""
    options = stored.options | dict.fromkeys(ARRAY_OPTIONS)
    arrays = {key: stored.options[key] for key in ARRAY_OPTIONS if stored.options[key] is not None}
    scalars = {}
    for field in fields(Fit):
        value = getattr(stored.fit, field.name)
        if field.name in GROUPS:
            arrays |= {f"{field.name}.{name}": array for name, array in value.items()}
        elif isinstance(value, np.ndarray):
            arrays[field.name] = value
        else:
            scalars[field.name] = value
    header = {
        "software_version": __version__,
        "options": options,
        "fit": scalars,
        "regions": stored.names,
        "n_volumes": stored.n_volumes,
    }
    arrays["header"] = np.array(json.dumps(header, default=lambda value: value.tolist()))
    arrays["format_version"] = np.array(FORMAT_VERSION)
    if not isinstance(target, str | os.PathLike):
        np.savez(target, **arrays)
        return
    partial = Path(target).with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            np.savez(file, **arrays)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read(source: Target) -> Stored:
    """Read what `write` wrote."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return read(file)
    name = getattr(source, "name", "The file")
    try:
        with np.lib.npyio.NpzFile(source, allow_pickle=False) as archive:
            version = int(archive["format_version"])
            if version <= FORMAT_VERSION:
                stored = _unpack({key: archive[key] for key in archive.files})
                return _from_format_1(stored) if version == 1 else stored
    except (KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{name} is not a model saved by rsdcm-bids, or is damaged ({error}). Copy it again,"
            " or fit and save the model anew."
        ) from None
    raise InputError(
        f"{name} has format version {version}, which is newer than rsdcm-bids {__version__} reads"
        f" (up to {FORMAT_VERSION}). Upgrade rsdcm-bids."
    )


def _unpack(arrays: dict[str, np.ndarray]) -> Stored:
    header = json.loads(str(arrays["header"]))
    values = header["fit"] | {f.name: arrays[f.name] for f in fields(Fit) if f.name in arrays}
    values["band"] = tuple(values["band"])
    for group in GROUPS:
        values[group] = {
            key.removeprefix(f"{group}."): array
            for key, array in arrays.items()
            if key.startswith(f"{group}.")
        }
    options = header["options"] | {key: arrays.get(key) for key in ARRAY_OPTIONS}
    if options["band"] is not None:
        options["band"] = tuple(options["band"])
    return Stored(options, Fit(**values), header["regions"], header["n_volumes"])


def _from_format_1(stored: Stored) -> Stored:
    """Its spectral models have no fixed shared noise, and their common signals are not delayed."""
    if stored.options["method"] != "spectral":
        return stored
    old = stored.fit.parameters
    added = {
        "shared": np.zeros((len(old["theta"]), 0)),
        "shared_spectra": np.zeros((len(old["omega"]), 0)),
        "delays_signals": np.array(False),
    }
    return replace(stored, fit=replace(stored.fit, parameters=old | added))
