"""Objects of other libraries are converted or refused by their type."""

import cirq
import ffsim
import numpy as np
import openfermion as of
import oracle
import pytest
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_nature.second_q.mappers import JordanWignerMapper
from qiskit_nature.second_q.operators import FermionicOp
from support import assert_close

import fermiq_jax as fq

DIMER = of.fermi_hubbard(2, 1, 1.0, 4.0, periodic=False)
PSI = oracle.random_vector(4)


def dense_mean(operator):
    return PSI.conj() @ of.get_sparse_operator(operator, 4) @ PSI


@pytest.mark.parametrize(
    ("operator", "named"),
    [
        (of.QubitOperator("Z0"), "QubitOperator.*reverse_jordan_wigner"),
        (of.jordan_wigner(DIMER), "QubitOperator"),
        (of.BosonOperator("0^ 0"), "BosonOperator.*bosons"),
        (of.IsingOperator("Z0"), "IsingOperator"),
        (of.InteractionRDM(np.eye(4), np.zeros((4,) * 4)), "InteractionRDM"),
        (SparsePauliOp("ZIII"), "SparsePauliOp"),
        (FermionicOp({"+_0 -_1": 1}, 4), "FermionicOp"),
        (cirq.Z(cirq.LineQubit(0)), "qubits"),
    ],
)
def test_what_has_no_one_fermionic_meaning_is_refused_by_name(operator, named):
    state = fq.StateVector(PSI)
    for use in (fq.exact.correlation, fq.exact.energy, lambda _, o: fq.interop.from_openfermion(o)):
        with pytest.raises(fq.InputError, match=named):
            use(state, operator)


@pytest.mark.parametrize(
    "convert",
    [
        lambda operator: operator,
        of.get_majorana_operator,
        of.get_interaction_operator,
        of.get_diagonal_coulomb_hamiltonian,
    ],
)
def test_each_form_of_a_hubbard_dimer(convert):
    hamiltonian = fq.interop.from_openfermion(convert(DIMER))
    assert_close(fq.exact.energy(fq.StateVector(PSI), hamiltonian), dense_mean(DIMER))
    assert_close(fq.exact.energy(fq.solve(hamiltonian, (1, 1)), hamiltonian), -0.8284271, 1e-7)


def test_majorana_operators():
    operator = of.MajoranaOperator((0, 3), 1j) + of.MajoranaOperator((1, 2, 5, 7), 0.3)
    expected = dense_mean(of.get_fermion_operator(operator))
    assert_close(fq.exact.correlation(fq.StateVector(PSI), operator), expected)


def test_a_molecular_hamiltonian_of_ffsim():
    theirs = ffsim.random.random_molecular_hamiltonian(2, seed=0)
    vector = ffsim.random.random_state_vector(4, seed=1)
    expected = np.vdot(vector, ffsim.linear_operator(theirs, 2, (1, 1)) @ vector)
    state = fq.interop.from_ffsim(vector, 2, (1, 1))
    assert_close(fq.exact.energy(state, fq.interop.from_ffsim(theirs)), expected.real)
    assert_close(fq.exact.correlation(state, ffsim.fermion_operator(theirs)), expected)
    with pytest.raises(fq.InputError, match="MolecularHamiltonian.*from_ffsim"):
        fq.interop.from_openfermion(theirs)


def test_the_qubit_vectors_of_ffsim_put_the_up_modes_first():
    vector = ffsim.random.random_state_vector(9, seed=2)
    qubits = ffsim.qiskit.ffsim_vec_to_qiskit_vec(vector, 3, (2, 1))
    ours = fq.interop.from_qiskit(Statevector(qubits), spin_order="blocked")
    assert_close(fq.overlap(ours, fq.interop.from_ffsim(vector, 3, (2, 1))), 1)


def test_so_do_those_of_qiskit_nature(tmp_path):
    terms = {"+_0 -_1": -1, "+_1 -_0": -1, "+_2 -_3": -1, "+_3 -_2": -1}
    terms |= {"+_0 -_0 +_2 -_2": 4, "+_1 -_1 +_3 -_3": 4}
    terms |= {f"+_{j} -_{j}": -2 for j in range(4)}
    levels, vectors = np.linalg.eigh(JordanWignerMapper().map(FermionicOp(terms, 4)).to_matrix())
    np.save(tmp_path / "psi.npy", vectors[:, 0])
    state = {"type": "statevector", "path": tmp_path / "psi.npy", "order": "qiskit"}
    config = {"state": state | {"spin_order": "blocked"}, "estimate": "energy", "samples": 1000}
    config["hamiltonian"] = {"type": "hubbard", "shape": 2, "interaction": 4, "mu": 2}
    assert_close(fq.run(config, tmp_path / "o").estimates.energy.exact, levels[0])


def test_a_qiskit_state_is_not_taken_for_a_plain_array():
    with pytest.raises(fq.InputError, match="from_qiskit"):
        fq.StateVector(Statevector([0, 1, 0, 0]))
