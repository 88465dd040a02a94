"""The short cuts for large matrices against NumPy's plain routes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rsdcm_bids.inference._spectral._lapack import SINGLE_FROM
from rsdcm_bids.inference._spectral._products import hermitian_product, resolvents, rounded
from rsdcm_bids.model import random_network

SIZES = st.sampled_from([3, SINGLE_FROM, SINGLE_FROM + 37])
KINDS = st.sampled_from([np.complex64, np.complex128])


def resolvent_error(matrix, omega, kind):
    direct = np.linalg.inv(1j * omega[:, None, None] * np.eye(len(matrix)) - matrix)
    result = resolvents(matrix, omega, kind)
    assert result.dtype == kind
    return abs(result - direct).max() / abs(direct).max()


@settings(max_examples=6, deadline=None, derandomize=True)
@given(SIZES, KINDS)
def test_a_hermitian_product_is_the_plain_product(size, kind):
    rng = np.random.default_rng(size)
    root = (rng.standard_normal((2, size, size + 5, 2)) @ [1, 1j] / size**0.5).astype(kind)
    left, right = root * np.linspace(1, 2, size + 5, dtype=np.float32), root.conj().swapaxes(1, 2)
    result = hermitian_product(left, right)
    assert result.dtype == kind
    assert abs(result - left @ right).max() < 100 * np.finfo(kind).eps


@settings(max_examples=6, deadline=None, derandomize=True)
@given(SIZES, KINDS)
def test_resolvents_of_an_asymmetric_network(size, kind):
    matrix = random_network(size)
    assert abs(matrix - matrix.T).max() > 0.05
    assert resolvent_error(matrix, np.array([0.02, 0.3, 1.5]), kind) < 100 * np.finfo(kind).eps


def test_resolvents_keep_their_digits_where_the_real_route_would_lose_them():
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((SINGLE_FROM, SINGLE_FROM)))[0]
    matrix = -(turn * np.geomspace(0.002, 2, SINGLE_FROM)) @ turn.T
    assert resolvent_error(matrix, np.array([0.001, 0.3]), np.complex64) < 1e-4


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_rounding_drops_only_what_single_precision_cannot_add(scale):
    matrix = scale * np.array([[-1, 1e-6], [1e-12, 0.5]])
    assert rounded(matrix, np.complex128) is matrix
    single = rounded(matrix, np.complex64)
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, matrix * [[1, 1], [0, 1]], rtol=1e-7)
