"""Other programs' Hamiltonians, against those programs' own matrices and energies."""

import ffsim
import numpy as np
import openfermion
import pytest
from pyscf import ao2mo, gto, mcscf, scf
from support import assert_close

import fermiq_jax as fq

H4 = [("H", (0, 0, 1.1 * i)) for i in range(4)]


@pytest.mark.parametrize("unit", [1.0, 1e-8, 1e-22])
def test_no_term_is_too_small(unit):
    operator = (
        openfermion.FermionOperator("0^ 0", 2) - openfermion.FermionOperator("1 1^", 0.5)
    ) * unit
    energy = fq.exact.energy(
        fq.GaussianState.from_occupations([1, 1]), fq.interop.from_openfermion(operator)
    )
    assert_close(energy / unit, 2)
    numbers = (
        openfermion.FermionOperator("0^ 0", 2) + openfermion.FermionOperator("1^ 1", 0.5)
    ) * unit
    assert_close(fq.interop.from_openfermion(numbers).h.trace() / unit, 2.5)
    with pytest.raises(fq.InputError, match="Hermitian"):
        fq.interop.from_openfermion(openfermion.FermionOperator("0^ 1^") * unit)
    with pytest.raises(fq.InputError, match="Hermitian"):
        fq.QuadraticHamiltonian(np.array([[0, unit], [0, 0]]))


def test_a_ground_state_in_any_unit_of_energy():
    rng = np.random.default_rng(0)
    h, factors = np.diag(np.arange(7.0)), rng.normal(size=(3, 7, 7)) / 10
    eri = np.einsum("kij,klm->ijlm", factors + factors.mT, factors + factors.mT)
    states = [fq.solve(fq.interop.from_integrals(u * h, u * eri), (3, 3)) for u in (1, 1e-18)]
    assert_close(fq.overlap(*states), 1, 1e-8)


def ffsim_hamiltonians():
    make = ffsim.random
    molecular = make.random_molecular_hamiltonian(3, seed=1, dtype=float)
    yield molecular
    yield make.random_molecular_hamiltonian_unrestricted(3, seed=2)
    yield make.random_diagonal_coulomb_hamiltonian(3, seed=3)
    yield make.random_double_factorized_hamiltonian(3, seed=4)
    yield ffsim.SingleFactorizedHamiltonian.from_molecular_hamiltonian(molecular)
    yield ffsim.fermi_hubbard_1d(3, 1.0, 4.0)
    integrals = {
        "one_body_integrals": molecular.one_body_tensor,
        "two_body_integrals": molecular.two_body_tensor,
    }
    yield ffsim.MolecularData(core_energy=0.5, norb=3, nelec=(2, 1), **integrals)


@pytest.mark.parametrize("given", [*ffsim_hamiltonians()], ids=lambda given: type(given).__name__)
def test_every_hamiltonian_of_ffsim_by_the_fix_that_the_message_names(given):
    vector = ffsim.random.random_state_vector(ffsim.dim(3, (2, 1)), seed=0)
    state = fq.interop.from_ffsim(vector, 3, (2, 1))
    with pytest.raises(fq.InputError, match="convert it with fq.interop.from_ffsim"):
        fq.exact.energy(state, given)
    operator = ffsim.linear_operator(getattr(given, "hamiltonian", given), 3, (2, 1))
    assert_close(
        fq.exact.energy(state, fq.interop.from_ffsim(given)), np.vdot(vector, operator @ vector)
    )


@pytest.mark.parametrize("method", [mcscf.CASCI, mcscf.CASSCF])
def test_triplet_oxygen_in_one_call(method):
    molecule = gto.M(atom="O 0 0 0; O 0 0 1.2", basis="sto-3g", spin=2, verbose=0)
    solver = method(scf.RHF(molecule).run(), 2, 2)
    with pytest.raises(fq.InputError, match="kernel"):
        fq.interop.from_pyscf(solver)
    hamiltonian, state = fq.interop.from_pyscf(solver.run())
    assert_close([fq.exact.energy(state, hamiltonian), -147.6316553], solver.e_tot, 1e-8)


def test_averaged_states_unrestricted_orbitals_and_packed_integrals():
    molecule = gto.M(atom=H4, basis="sto-3g", verbose=0)
    solver = mcscf.CASSCF(scf.RHF(molecule).run(), 3, 2).state_average_([0.5, 0.5]).run()
    hamiltonian, states = fq.interop.from_pyscf(solver)
    assert_close([fq.exact.energy(state, hamiltonian) for state in states], solver.e_states, 1e-7)
    assert len(fq.interop.from_pyscf(solver.ci, 3, 2)) == 2
    h, core = solver.get_h1eff()
    for eri in (solver.get_h2eff(), ao2mo.restore(8, solver.get_h2eff(), 3)):
        assert_close(fq.interop.from_integrals(h, eri, core).two_body, hamiltonian.two_body)

    cation = gto.M(atom=H4, basis="sto-3g", charge=1, spin=1, verbose=0)
    solver = mcscf.UCASCI(scf.UHF(cation).run(), 3, (2, 1)).run()
    hamiltonian, state = fq.interop.from_pyscf(solver)
    assert_close(fq.exact.energy(state, hamiltonian), solver.e_tot, 1e-8)


def test_integrals_over_spin_orbitals_give_the_energy_of_pyscf():
    run = scf.RHF(gto.M(atom=H4, verbose=0)).run()
    c = run.mo_coeff
    h, eri = c.T @ run.get_hcore() @ c, ao2mo.restore(1, ao2mo.kernel(run.mol, c), 4)
    spins = np.multiply.outer(np.eye(2), np.eye(2))
    own = fq.interop.from_spin_integrals(
        np.kron(h, np.eye(2)), np.kron(eri, spins), run.energy_nuc()
    )
    filled = fq.GaussianState.from_occupations([1] * 4 + [0] * 4)
    assert_close(fq.exact.energy(filled, own), run.e_tot, 1e-8)
