import jax
import numpy as np
import oracle
import pytest
from pfapack.pfaffian import pfaffian as plain
from support import assert_close

import fermiq_jax as fq

J = np.array([[0.0, 1.0], [-1.0, 0.0]])


def antisymmetric(*shape, kind=float):
    a = oracle.complex_normal(np.random.default_rng(1), *shape, shape[-1])
    return a - a.mT if kind is complex else (a - a.mT).real


@pytest.mark.parametrize("kind", [float, complex])
@pytest.mark.parametrize("size", [2, 4, 6, 20])
def test_batches_match_pfapack(size, kind):
    a = antisymmetric(2, 3, size, kind=kind)
    expected = [[plain(matrix) for matrix in row] for row in a]
    sign, log = fq.slog_pfaffian(a)
    assert_close(fq.pfaffian(a), expected)
    assert_close(sign * np.exp(log), expected)


def test_the_logarithm_does_not_overflow():
    sign, log = fq.slog_pfaffian(np.kron(np.eye(200), 100 * J))
    assert (sign, round(float(log), 3)) == (1, 921.034)


def test_a_tiny_matrix_is_not_singular():
    a = antisymmetric(6)
    assert_close(fq.pfaffian(1e-9 * a) * 1e27, plain(a))


def test_a_zero_leading_pivot():
    a = antisymmetric(6)
    a[0, 1] = a[1, 0] = 0
    assert_close(fq.pfaffian(a), plain(a))


def test_empty_and_odd_sizes():
    assert fq.pfaffian(np.zeros((0, 0))) == 1
    assert fq.pfaffian(antisymmetric(3)) == 0
    assert fq.slog_pfaffian(antisymmetric(3)) == (0, -np.inf)


@pytest.mark.parametrize("blocks", [[1, 2, 3, 4], [0, 2, 3, 4], [2, 0, 0, 4], [0, 0, 0, 0]])
def test_the_gradient_is_the_cofactor_at_any_rank(blocks):
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(8, 8)))[0]
    for a in (b := np.kron(np.diag(blocks), J), frame @ b @ frame.T):
        a, expected = (a - a.T) / 2, np.zeros((8, 8))
        for p, q in zip(*np.triu_indices(8, 1), strict=True):
            minor = np.delete(np.delete(a, [p, q], 0), [p, q], 1)
            expected[p, q] = (-1) ** (p + q + 1) * plain(minor) / 2
        assert_close(jax.grad(fq.pfaffian)(a), expected - expected.T)


@pytest.mark.parametrize("a", [np.ones((2, 3)), np.ones((2, 2))])
def test_other_matrices_are_refused(a):
    with pytest.raises(fq.InputError, match="Pfaffian needs"):
        fq.pfaffian(a)
