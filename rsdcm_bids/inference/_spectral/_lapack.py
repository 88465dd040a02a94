"""Complex Cholesky routines that release the interpreter lock, so that threads can share them.

`scipy.linalg.lapack` holds the lock during these three. `scipy.linalg.cython_lapack` exports the
same routines as C pointers, and ctypes releases the lock around each call.
"""

import ctypes
from collections.abc import Callable

import numpy as np
from scipy.linalg import cython_lapack


def _routine(name: str, n_arguments: int) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    address = get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


_POTRF, _POTRS, _POTRI = _routine("zpotrf", 5), _routine("zpotrs", 8), _routine("zpotri", 5)


def solve_and_invert(matrices: np.ndarray, vectors: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Solve and invert a stack of Hermitian positive definite matrices K, in place.

    The first `counts[b]` rows v of `vectors[b]` become K⁻¹ v. The upper triangle of `matrices[b]`
    becomes that of K⁻¹; the lower is left as it was. Returns each log det K.
    """
    stack, size, _ = matrices.shape
    for array in (matrices, vectors):
        if array.dtype != np.complex128 or not array.flags.c_contiguous:
            raise TypeError("LAPACK needs contiguous complex128 arrays")
    if vectors.shape[::2] != (stack, size) or counts.max() > vectors.shape[1]:
        raise ValueError("the vectors do not fit the matrices")
    order, columns, info = ctypes.c_int(size), ctypes.c_int(), ctypes.c_int()
    n, m, status = ctypes.byref(order), ctypes.byref(columns), ctypes.byref(info)
    matrix, vector = matrices.ctypes.data, vectors.ctypes.data
    pivots, diagonals = np.empty((stack, size)), np.einsum("bii->bi", matrices).real
    np.conjugate(vectors, out=vectors)  # LAPACK reads a C-ordered K as its conjugate
    for index, count in enumerate(counts.tolist()):
        _POTRF(b"L", n, matrix, n, status)
        if info.value:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        pivots[index], columns.value = diagonals[index], count
        _POTRS(b"L", n, m, matrix, n, vector, n, status)
        _POTRI(b"L", n, matrix, n, status)
        matrix, vector = matrix + matrices.strides[0], vector + vectors.strides[0]
    np.conjugate(vectors, out=vectors)
    return 2 * np.log(pivots).sum(1)


def invert_hermitian(matrices: np.ndarray) -> np.ndarray:
    """The whole inverses of a stack of positive definite matrices, which are overwritten."""
    stack, size, _ = matrices.shape
    solve_and_invert(matrices, np.zeros((stack, 1, size), complex), np.zeros(stack, int))
    return np.where(np.tri(size, k=-1, dtype=bool), matrices.conj().swapaxes(1, 2), matrices)
