"""Normal order and Majorana strings write the same operator as the dense product does."""

import functools

import numpy as np
import oracle
import pytest
from support import assert_close

from fermiq_jax.operators.products import Products

MODES = 3


def dense(products):
    a = np.array(oracle.ladders(MODES))
    factors = np.stack([a.mT, a, a + a.mT, 1j * (a - a.mT)], axis=1).reshape(-1, *a.shape[1:])
    found = np.zeros((products.count, *a.shape[1:]), complex)
    for group in products.groups:
        for codes, c, owner in zip(*group, strict=True):
            found[owner] += c * functools.reduce(np.matmul, factors[codes], np.eye(2**MODES))
    return found


@pytest.mark.parametrize("length", range(9))
def test_random_products(length):
    rng = np.random.default_rng(length)
    codes = rng.integers(4 * MODES, size=(60, length))
    products = Products(20).plus(codes, rng.normal(size=120).view(complex), np.arange(60) // 3)
    ordered = products.normal_ordered()
    assert_close(dense(ordered), dense(products))
    assert all((np.diff(group.codes % 4) >= 0).all() for group in ordered.groups)
    assert_close(dense(products.in_strings(MODES)), dense(products) * (length % 2 == 0))
