"""Each fast kernel beside a slow and obvious version of it."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from jax.extend.random import threefry_2x32
from pfapack.pfaffian import pfaffian
from scipy import special, stats
from support import assert_close

from fermiq_jax.kernels import variates
from fermiq_jax.kernels.beta import BetaTable
from fermiq_jax.kernels.matrices.elimination import root_determinant
from fermiq_jax.kernels.matrices.normal_form import normal_form, paired
from fermiq_jax.kernels.matrices.rotation import Reflections
from fermiq_jax.kernels.matrices.subsets import all_pfaffians
from fermiq_jax.kernels.tile import Stream, Tile, block_of_draws
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.kernels.vectors import fock

WORDS = np.array([3, 5], np.uint32)


def tile(lanes, platform="cpu", high=0):
    return Tile(WORDS, jnp.uint32(high), jnp.uint32(0), jnp.int32(lanes), Tiling(platform, lanes))


def test_the_bits_are_threefry():
    counters = np.arange(8, dtype=np.uint32)
    ours = np.concatenate(variates.threefry(WORDS, counters[:4], counters[4:]))
    assert (ours == threefry_2x32(WORDS, counters)).all()


def test_normal_variates_are_quantiles():
    bits = np.append(np.arange(0, 2**32, 2**19 + 1), [2**31 - 1, 2**31]).astype(np.uint32)
    u = np.asarray(variates.uniform_from_bits(bits), float)
    assert abs(u).max() < 1
    assert_close(variates.normal_from_bits(bits), special.ndtri((1 + u) / 2), 2e-6)


def test_draws_past_two_to_the_32_are_new():
    high, low, count = block_of_draws(jnp.uint32(2**12 + 1), 2**20, 2**32 + 2**20 + 5)
    assert (high, low, count) == (1, 2**20, 5)
    first, later = (tile(8, high=high).uniform(Stream.CUBE, 4) for high in (0, 1))
    assert not np.isin(first, later).any()


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.1), (0.5, 1.0), (3.0, 4.2), (120.0, 1e4)])
def test_beta_variates(a, b):
    table = BetaTable.build(np.array([a, a]), np.array([b, b + 0.5]))
    logits = np.asarray(jax.jit(BetaTable.logits)(table, tile(2**15)), float)
    for row, second in zip(logits, (b, b + 0.5), strict=True):
        assert stats.kstest(special.expit(-row), stats.beta(second, a).cdf).pvalue > 1e-4


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("platform", "n"), [("cpu", 10), ("gpu", 10), ("gpu", 18), ("cpu", 132)])
def test_rotations_and_determinants(platform, n):
    lanes, couplings = tile(2, platform), np.random.default_rng(0).uniform(-0.5, 0.5, (n - 1, 2))
    reflections = Reflections.draw(lanes, n, np.dtype(float))
    x = np.asarray(jax.jit(Reflections.rotate)(reflections, lanes, couplings))
    expected = np.diag(couplings[:, 1], 1) - np.diag(couplings[:, 1], -1)
    for length in range(2, n + 1):
        start = length * (length - 1) // 2
        v = np.array(reflections.normals[start : start + length, 1])
        v[0] += np.copysign(np.linalg.norm(v), v[0])
        mirror = np.eye(n)
        mirror[-length:, -length:] -= 2 * np.outer(v, v) / (v @ v)
        expected = mirror @ expected @ mirror
    assert_close(x[..., 1], expected)
    root = jax.jit(root_determinant)(lanes, np.eye(n)[..., None] + x)
    assert_close(root[1] ** 2, np.linalg.det(np.eye(n) + expected))


@pytest.mark.parametrize("levels", [[3, 2, 1], [1, 1, 1], [2, 0, 0], [0, 0, 0]])
def test_the_normal_form_at_degenerate_levels(levels):
    frame = stats.ortho_group.rvs(6, random_state=0)
    a = frame @ np.kron(np.diag(levels), [[0, 1], [-1, 0]]) @ frame.T
    o, z = jax.jit(normal_form)(a)
    assert_close(z, levels)
    assert_close(o @ o.T, np.eye(6))
    assert_close(o @ paired(z) @ o.T, a)


def test_all_pfaffians():
    x = oracle.random_point(3)
    x = (x - x.T) / 2
    subsets = map(np.flatnonzero, itertools.product((0, 1), repeat=6))
    expected = [pfaffian(x[np.ix_(s, s)]) if len(s) else 1 for s in subsets]
    assert_close(jax.jit(all_pfaffians)(x), expected)


def test_a_linear_form_in_the_majoranas():
    v, psi = np.random.default_rng(0).normal(size=6), oracle.random_vector(3)
    parts = fock.apply_linear(tile(1), v[:, None], fock.split_parts(psi)[..., None])[..., 0]
    assert_close(parts[0] + 1j * parts[1], np.tensordot(v, oracle.majoranas(3), 1) @ psi)


def test_normal_pairs_are_box_and_mullers():
    first, second = np.random.default_rng(0).integers(0, 2**32, (2, 4096), np.uint32)
    u, v = (np.asarray(variates.uniform_from_bits(bits), float) for bits in (first, second))
    expected = np.sqrt(-2 * np.log((1 + u) / 2)) * (-1.0) ** (first % 2) * np.exp(0.5j * np.pi * v)
    assert_close(variates.normal_pairs(first, second), [expected.real, expected.imag], 2e-6)
    assert stats.kstest(np.ravel(tile(2**14).normal(Stream.DIRECTIONS, 5)), "norm").pvalue > 1e-4
