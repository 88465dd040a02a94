"""Products and inverses that save work on large matrices by their structure."""

from itertools import pairwise

import numpy as np
from numpy.typing import DTypeLike

from rsdcm_bids.inference._spectral import _lapack

STRIPS = 4
"""Into which a Hermitian product is cut. They cover five eighths of it, and more run slower."""
NEGLIGIBLE = 1e-8
"""The share of a matrix's largest entry below which single precision loses another in any sum."""
MAX_ERROR = 1e-4
"""The most that a short cut may cost of an inverse's relative accuracy, by its condition number."""


def rounded(matrix: np.ndarray, kind: DTypeLike) -> np.ndarray:
    """A real matrix in the precision of `kind`.

    The prior leaves forbidden edges tiny, not zero. In single precision their products are
    subnormal numbers, which are slow, and LAPACK takes its short cuts for exact zeros alone.
    """
    if np.finfo(kind).dtype == np.float64:
        return matrix
    size = abs(matrix)
    return np.where(size < NEGLIGIBLE * size.max(), 0, matrix).astype(np.float32)


def hermitian_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, for stacks whose products are known to be Hermitian."""
    size = left.shape[1]
    if size < _lapack.SINGLE_FROM:
        return left @ right
    result = np.empty((len(left), size, size), np.result_type(left, right))
    for start, stop in pairwise(np.linspace(0, size, STRIPS + 1).astype(int)):
        np.matmul(left[:, start:stop], right[..., start:], out=result[:, start:stop, start:])
        np.conjugate(result[:, start:stop, stop:].swapaxes(1, 2), out=result[:, stop:, start:stop])
    return result


def resolvents(matrix: np.ndarray, omega: np.ndarray, kind: DTypeLike) -> np.ndarray:
    """(iω - A)⁻¹ of a real A at each ω, in the complex precision `kind`."""
    if len(matrix) >= _lapack.SINGLE_FROM:
        matrix = rounded(matrix, kind)
        if (result := _by_real_inverses(matrix, omega, kind)) is not None:
            return result
    return _lapack.invert(_shifted(-matrix.astype(kind), 1j * omega))


def _shifted(matrix: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    stack = np.repeat(matrix[None], len(shifts), axis=0)
    np.einsum("bii->bi", stack)[:] += shifts[:, None]
    return stack


def _by_real_inverses(matrix: np.ndarray, omega: np.ndarray, kind: DTypeLike) -> np.ndarray | None:
    """As -(A + iω)(A² + ω²)⁻¹. That halves the work and squares the condition: None if too poor."""
    squares = _shifted(matrix @ matrix, omega**2)
    inverses = _lapack.invert(squares)
    condition = np.linalg.norm(squares, 1, axis=(1, 2)) * np.linalg.norm(inverses, 1, axis=(1, 2))
    if condition.max() * np.finfo(kind).eps > MAX_ERROR:
        return None
    result = np.empty(squares.shape, kind)
    result.real = -matrix @ inverses
    result.imag = -omega[:, None, None].astype(matrix.dtype) * inverses
    return result
