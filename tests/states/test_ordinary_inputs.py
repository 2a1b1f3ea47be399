"""Inputs that are easily taken for something else, each with its right answer."""

import itertools

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import sparse
from support import assert_close

import fermiq_jax as fq


@pytest.mark.parametrize(
    ("periodic", "bonds"),
    [((False, False), 12), ([True, False], 15), (np.array([0, 1]), 15), (True, 18), (False, 12)],
)
def test_each_axis_has_its_own_boundary(periodic, bonds):
    assert np.count_nonzero(fq.models.hubbard([3, 3], periodic=periodic).quadratic.h) == 4 * bonds


@pytest.mark.parametrize("flag", ["false", "no", [False, False], 0.5])
def test_nothing_is_true_for_not_being_empty(flag, tmp_path):
    with pytest.raises(fq.InputError, match="periodic"):
        fq.models.kitaev(3, periodic=flag)
    with pytest.raises(fq.InputError, match="overwrite"):
        fq.run({"modes": 1, "estimate": "q_norm"}, tmp_path, overwrite=flag)


def test_complex_hopping_and_a_potential_for_each_site():
    h = fq.models.hubbard([3], hopping=1j, mu=[1, 2, 3]).quadratic.h
    assert_close(h, np.kron([[-1, -1j, 0], [1j, -2, -1j], [0, 1j, -3]], np.eye(2)))
    assert_close(fq.models.kitaev(2, 1j, mu=[1, 2]).h, [[-1, -1j], [1j, -2]])


def test_integrals_in_the_physicists_order():
    pairs = np.random.default_rng(0).normal(size=(4, 3, 3))
    eri = np.einsum("aij,akl->ijkl", pairs + pairs.mT, pairs + pairs.mT)
    fq.interop.from_integrals(np.eye(3), eri)
    with pytest.warns(fq.FermiqWarning, match="physicists'.*transpose"):
        fq.interop.from_integrals(np.eye(3), eri.transpose(0, 2, 1, 3))


def test_a_whole_bogoliubov_de_gennes_matrix():
    h, delta = oracle.random_quadratic(3)
    with pytest.warns(fq.FermiqWarning, match="as h and delta"):
        fq.QuadraticHamiltonian(np.block([[h, delta], [-delta.conj(), -h.T]]))


def test_float32_keeps_a_small_level_beside_a_large_one(float32):
    levels = fq.QuadraticHamiltonian(np.diag([1e6, 0.5]))
    assert_close(fq.GaussianState.thermal(levels, 10).occupations, [0, 0.0066929], 1e-6)
    traced = jax.jit(lambda beta: fq.GaussianState.thermal(levels, beta).occupations)
    assert_close(traced(10.0), [0, 0.0066929], 1e-6)


def test_float32_resolves_the_exchange_energy(float32):
    singlet = fq.solve(fq.models.hubbard([2], interaction=1e4), electrons=(1, 1))
    assert isinstance(singlet, fq.StateVector)
    assert_close(fq.exact.correlation(singlet, "0^ 1 3^ 2"), -0.5, 1e-5)


def test_float32_weights_of_128_modes(float32):
    vacuum = fq.GaussianState.from_occupations(np.zeros(128))
    mixture = fq.Mixture([0.5, 0.5], [vacuum, fq.GaussianState.infinite_temperature(128)])
    assert_close(mixture.log_weight(vacuum.covariance), 127 * np.log(2), 1e-5)
    assert_close(fq.overlap(mixture, vacuum), 0.5, 1e-3)


def test_the_two_body_matrix_of_one_mode():
    assert fq.exact.rdm(fq.StateVector([1.0, 0])).tolist() == [[[[0]]]]


@pytest.mark.parametrize(
    "form",
    [
        np.ndarray.tolist,
        lambda a: a.astype(a.dtype.newbyteorder(">")),
        sparse.csr_array,
        sparse.coo_matrix,
        pd.DataFrame,
    ],
)
def test_any_form_of_a_matrix(form):
    (h, delta), x, rho = oracle.random_quadratic(2), oracle.random_point(2), np.eye(4) / 4
    assert_close(fq.QuadraticHamiltonian(form(h), form(delta)).delta, delta)
    assert_close(fq.GaussianState(form(x)).weight(form(x)), oracle.weight(oracle.gaussian(x), x))
    assert_close(fq.DensityMatrix(form(rho)).matrix, rho)
    assert_close(fq.pfaffian(form(x)) ** 2, np.linalg.det(x))
    assert_close(fq.gaussian_operator(form(x)), oracle.gaussian(x))


def test_a_path_stands_for_a_matrix_or_a_result(tmp_path):
    np.savetxt(tmp_path / "h.txt", np.diag([1, 2]))
    assert_close(fq.QuadraticHamiltonian(str(tmp_path / "h.txt")).h, np.diag([1, 2]))
    fq.run({"modes": 1, "estimate": "q_norm", "samples": 400, "sweep": {"k": [0, 1]}}, tmp_path)
    assert fq.plots.sweep(str(tmp_path)).axes[0].get_xlabel() == "k"


def test_blocked_spins_take_their_fermionic_signs():
    psi = oracle.random_vector(6)
    order = list(itertools.chain(*zip(range(3), range(3, 6), strict=True)))
    expected = oracle.rdm(oracle.projector(psi), 2)[np.ix_(*[order] * 4)]
    assert_close(fq.exact.rdm(fq.StateVector(psi, spin_order="blocked")), expected)
    mixed = fq.DensityMatrix(oracle.projector(psi), spin_order="blocked")
    assert_close(mixed.normal, oracle.normal(oracle.projector(psi))[np.ix_(order, order)])
