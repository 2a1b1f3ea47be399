"""Sectors solved as CI vectors, beside PySCF."""

import functools
import logging

import numpy as np
import oracle
import pytest
from pyscf import ao2mo, fci, gto, scf
from support import assert_agrees, assert_close

import fermiq_jax as fq
from fermiq_jax.errors import collect_warnings
from fermiq_jax.operators.sectors import couplings_of, on_ci_vectors
from fermiq_jax.solvers import levels


@functools.cache
def chain(atoms):
    molecule = gto.M(atom=[("H", (0, 0, 1.1 * i)) for i in range(atoms)], spin=atoms % 2, verbose=0)
    c = scf.RHF(molecule).run().mo_coeff
    return c.T @ scf.hf.get_hcore(molecule) @ c, ao2mo.restore(1, ao2mo.full(molecule, c), atoms)


@pytest.mark.slow
def test_density_matrices_as_pyscf_makes_them(key):
    _, ci = fci.direct_spin1.kernel(*chain(4), 4, (2, 1))
    turned = ci + 0.3 * np.random.default_rng(0).normal(size=ci.shape)
    state = fq.CIVector(turned := turned / np.linalg.norm(turned), 4, (2, 1))
    expected = fci.direct_spin1.make_rdm12(turned, 4, (2, 1))
    for ours, theirs in zip(
        fq.interop.to_pyscf_rdms(state.normal, fq.exact.rdm(state)), expected, strict=True
    ):
        assert_close(ours, theirs)
    found = (fq.estimate.rdm(key, state.space, state, order, method="direct") for order in (1, 2))
    assert_close(fq.interop.to_pyscf_rdms(*found)[1], expected[1], 0.05)


@pytest.mark.parametrize("electrons", [(2, 1), (0, 2), (3, 2)])
def test_a_hamiltonian_on_two_species(electrons):
    spin = np.arange(6) % 2
    pair = np.add.outer(spin, spin)
    h, v = oracle.random_quadratic(6)[0] * (spin[:, None] == spin), oracle.random_two_body(6)
    v = v * np.equal.outer(pair, pair)
    psi, couplings = (
        oracle.sector_vector(6, electrons),
        couplings_of(fq.InteractingHamiltonian(h, v)),
    )
    before, after = (
        oracle.ci_array(a, 3, electrons).ravel()
        for a in (psi, oracle.hamiltonian(h, two_body=v) @ psi)
    )
    for small in (True, False):
        assert_close(on_ci_vectors(*couplings, fq.SlaterSpace(3, electrons), small) @ before, after)


@pytest.mark.parametrize("installed", [True, False])
def test_a_molecule_with_and_without_pyscfs_solver(monkeypatch, caplog, installed):
    monkeypatch.setattr(levels, "_has_pyscf", lambda: installed)
    molecule = fq.interop.from_integrals(*chain(7))
    with caplog.at_level(logging.INFO, "fermiq_jax"):
        state = fq.solve(molecule, (4, 3))
    assert ("Davidson" if installed else "Lanczos") in caplog.text
    assert_close(
        fq.exact.energy(state, molecule), fci.direct_spin1.kernel(*chain(7), 7, (4, 3))[0], 1e-8
    )


def test_the_refusal_names_pyscf(monkeypatch):
    monkeypatch.setattr(levels, "_has_pyscf", lambda: False)
    with pytest.raises(fq.InputError, match=r"\[pyscf\]"):
        fq.solve(fq.interop.from_integrals(np.eye(12), np.ones((12,) * 4)), (6, 6))


@pytest.mark.parametrize("turned", [False, True])
def test_a_degenerate_ring_is_mixed_by_either_solver(turned):
    h, eri = -np.roll(np.eye(7), 1, 0) - np.roll(np.eye(7), -1, 0), np.zeros((7,) * 4)
    eri[(np.arange(7),) * 4] = 2
    c = np.linalg.eigh(h)[1] if turned else np.eye(7)
    eri = np.einsum("ijkl,ip,jq,kr,ls->pqrs", eri, c, c, c, c, optimize=True)
    with pytest.warns(fq.FermiqWarning, match="2-fold"):
        state = fq.solve(fq.interop.from_integrals(c.T @ h @ c, eri), (4, 3))
    # Only the equal mixture is the same on every site.
    assert_close((c @ state.normal[::2, ::2] @ c.T).diagonal(), 4 / 7, 1e-5)


@pytest.mark.slow
def test_past_twenty_modes(key):
    free = fq.models.hubbard(12)
    state = fq.solve(free, (2, 2))
    energy = -4 * np.cos(np.pi * np.array([1, 2]) / 13).sum()
    assert_close(fq.exact.energy(state, free), energy)
    assert_agrees(
        fq.estimate.excess_entropy(key, state.space, state, 4096, method="direct"), 0, 0.03
    )


@pytest.mark.parametrize("method", ["importance", "direct"])
def test_a_thermal_sector_from_a_config(method):
    state = {"type": "hubbard", "shape": 3, "interaction": 4, "electrons": [2, 1], "beta": 0.7}
    config = {"space": "slater", "state": state, "estimate": ["energy", "rdm2"], "method": method}
    found, model = fq.run(config | {"samples": 160_000}).estimates, fq.models.hubbard(3, 1, 4.0)
    h = oracle.hamiltonian(np.asarray(model.quadratic.h), two_body=np.asarray(model.two_body))
    rho = oracle.thermal(h + np.diag(1e3 * ~oracle.in_sector(6, (2, 1))), 0.7)
    assert_close(found.rdm2.exact, oracle.rdm(rho, 2))
    assert_agrees(found.rdm2, found.rdm2.exact, 0.02)
    assert_agrees(found.energy, oracle.mean(rho, h).real, 0.04)


@pytest.mark.parametrize(("electrons", "levels"), [(7, 1), (6, 2)])
def test_lanczos_finds_every_partner_of_a_ring(electrons, levels):
    """An even number of fermions on a ring has two lowest states, of opposite momenta."""
    ring = fq.models.kitaev(14, periodic=True, interaction=0.0)
    with collect_warnings(said := []):
        state = fq.solve(ring, electrons)
    lowest = np.sort(-2 * np.cos(2 * np.pi * np.arange(14) / 14))[:electrons].sum()
    assert_close(fq.exact.energy(state, ring), lowest)
    assert said == ["the ground level is 2-fold degenerate; using the equal mixture"] * (levels - 1)


def test_lanczos_with_only_a_few_distinct_levels():
    flat = fq.models.kitaev(14, hopping=0, mu=np.repeat([1.0, -1.0], 7), interaction=0.0)
    assert_close(fq.solve(flat, 7).occupations, np.repeat([1, 0], 7), 1e-8)
