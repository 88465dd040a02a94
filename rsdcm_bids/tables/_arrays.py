"""Matrices saved by NumPy or MATLAB."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from scipy.io import loadmat, whosmat
from scipy.io.matlab import MatReadError

from rsdcm_bids._errors import InputError
from rsdcm_bids._files import require_file

ARRAY_SUFFIXES = (".npy", ".mat")
# 400 MB as float64: a thousand regions by 50,000 volumes.
MAX_ARRAY_VALUES = 50_000_000
_NOT_NUMERIC = ("cell", "char", "struct", "object", "function", "opaque")


@contextmanager
def reading_array(path: Path) -> Iterator[None]:
    """Turn the libraries' errors into one that names the file."""
    try:
        yield
    except InputError:
        raise
    except NotImplementedError as error:
        raise InputError(f"{path} is a MATLAB 7.3 file. Save it with save(..., '-v7').") from error
    except (OSError, ValueError, TypeError, IndexError, MatReadError, zlib.error) as error:
        raise InputError(
            f"{path} is damaged, or is no plain {path.suffix} array ({error}). Save it again."
        ) from error


def read_array(path: str | Path) -> np.ndarray:
    """The one two-dimensional array of real numbers in a .npy or .mat file."""
    path = require_file(path)
    with reading_array(path):
        array = _open_mat(path) if path.suffix.lower() == ".mat" else _open_npy(path)
    if array.ndim != 2 or array.dtype.kind not in "fiub":
        raise InputError(
            f"{path} holds an array of shape {array.shape} and type {array.dtype}. "
            "Save one two-dimensional array of real numbers."
        )
    return np.array(array, dtype=float)


def _open_npy(path: Path) -> np.ndarray:
    array = np.lib.format.open_memmap(path, mode="r")
    _check_size(path, array.shape)
    return array


def _open_mat(path: Path) -> np.ndarray:
    matrices = {
        name: shape
        for name, shape, kind in whosmat(path)
        if kind not in _NOT_NUMERIC and sum(length > 1 for length in shape) > 1
    }
    if len(matrices) != 1:
        found = f"several matrices ({', '.join(matrices)})" if matrices else "no numeric matrix"
        raise InputError(f"{path} holds {found}. Save the wanted matrix in a file of its own.")
    ((name, shape),) = matrices.items()
    _check_size(path, shape)
    array = loadmat(path, variable_names=[name])[name]
    return array.toarray() if hasattr(array, "toarray") else array


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if np.prod(shape, dtype=float) > MAX_ARRAY_VALUES:
        raise InputError(
            f"{path} holds an array of shape {shape}; the limit is {MAX_ARRAY_VALUES:,} values. "
            "Save the means of regions, not voxels."
        )
