"""Signs and orders, against the libraries themselves."""

import itertools

import cirq
import ffsim
import numpy as np
import openfermion
import oracle
import pytest
from pyscf import fci, gto, scf
from qiskit import QuantumCircuit, quantum_info
from scipy import linalg
from support import ROOT, assert_agrees, assert_close

import fermiq_jax as fq


def test_openfermion_hamiltonians():
    (h, delta), v = oracle.random_quadratic(4), oracle.random_two_body(4)
    psi = oracle.random_vector(4)
    quadratic = openfermion.QuadraticHamiltonian(h, delta, constant=0.5, chemical_potential=0.3)
    for theirs in (quadratic, openfermion.InteractionOperator(0.5, h, v)):
        expected = psi.conj() @ openfermion.get_sparse_operator(theirs) @ psi
        ours = fq.interop.from_openfermion(theirs)
        assert_close(fq.exact.energy(fq.StateVector(psi), ours), expected)
        operator = openfermion.get_fermion_operator(theirs)
        assert_close(fq.exact.correlation(fq.StateVector(psi), operator), expected)


def their_majoranas(modes):
    operators = (openfermion.MajoranaOperator((p,)) for p in range(2 * modes))
    qubits = map(openfermion.jordan_wigner, operators)
    return np.array([openfermion.get_sparse_operator(q, modes).toarray() for q in qubits])


def test_openfermion_majorana_order():
    gamma, rho = their_majoranas(3), oracle.random_density(3)
    theirs = np.array([[(1j * oracle.mean(rho, p, q)).real for q in gamma] for p in gamma])
    assert_close(fq.from_interleaved(theirs), oracle.covariance(rho))
    assert_close(fq.to_interleaved(oracle.covariance(rho)), theirs)


def test_pyscf_vectors_with_cross_spin_terms():
    ci = np.random.default_rng(0).normal(size=(3, 3))
    ci /= np.linalg.norm(ci)
    state = fq.interop.from_pyscf(ci, 3, (2, 1))
    (up, down), (same, cross, _) = fci.direct_spin1.make_rdm12s(ci, 3, (2, 1))
    pairs = np.asarray(fq.exact.rdm(state)).transpose(0, 3, 1, 2)
    assert_close([state.normal[::2, ::2], state.normal[1::2, 1::2]], [up, down])
    assert_close([pairs[::2, ::2, ::2, ::2], pairs[::2, ::2, 1::2, 1::2]], [same, cross])


def test_the_hydrogen_example_is_pyscfs():
    field = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.7414", basis="sto-3g", verbose=0)).run()
    energy, ci = fci.FCI(field).kernel()
    hamiltonian, electrons = fq.read_fcidump(ROOT / "configs" / "h2.fcidump")
    assert_close(fq.exact.energy(fq.solve(hamiltonian, electrons), hamiltonian), energy, 1e-8)
    assert_close(fq.exact.energy(fq.interop.from_pyscf(ci, 2, 2), hamiltonian), energy, 1e-8)


def test_ffsim_vectors():
    vector = ffsim.random.random_state_vector(9, seed=0)
    theirs = ffsim.random.random_molecular_hamiltonian(3, seed=1)
    expected = vector.conj() @ (ffsim.linear_operator(theirs, 3, (2, 1)) @ vector)
    ours = fq.interop.from_integrals(
        theirs.one_body_tensor, theirs.two_body_tensor, theirs.constant
    )
    assert_close(fq.exact.energy(fq.interop.from_ffsim(vector, 3, (2, 1)), ours), expected)
    rotation = ffsim.random.random_unitary(4, seed=2)
    spinless = fq.interop.from_ffsim(ffsim.slater_determinant(4, [0, 2], rotation), 4, 2)
    assert_close(spinless.normal, rotation[:, [0, 2]].conj() @ rotation[:, [0, 2]].T)


def test_qiskit_bit_order():
    circuit = QuantumCircuit(3)
    circuit.ry(0.8, 0)
    circuit.s(0)
    circuit.cx(0, 1)
    theirs = quantum_info.Statevector(circuit)
    # a_0 a_1 = −σ⁻_0 σ⁻_1, and Qiskit writes qubit 0 last.
    pair = quantum_info.SparsePauliOp(["IXX", "IYY", "IXY", "IYX"], np.array([-1, 1, -1j, -1j]) / 4)
    for state in map(fq.interop.from_qiskit, (theirs, quantum_info.DensityMatrix(theirs))):
        assert_close(state.occupations, [theirs.probabilities([j])[1] for j in range(3)])
        assert_close(state.anomalous[0, 1], theirs.expectation_value(pair))


@pytest.fixture(scope="module")
def circuit_records():
    """Matchgate circuits on Cirq's simulator, with rotations in OpenFermion's order."""
    rng, psi, qubits = np.random.default_rng(0), oracle.random_vector(3), cirq.LineQubit.range(3)
    gamma, simulator = their_majoranas(3), cirq.Simulator(dtype=np.complex128, seed=0)
    products = gamma[:, None] @ gamma
    rotations, bits = [], []
    for _ in range(2500):
        steps = [np.einsum("pq,pqij->ij", a - a.T, products) for a in rng.normal(size=(3, 6, 6))]
        unitary = np.linalg.multi_dot([linalg.expm(step) for step in steps])
        rotations.append(
            np.einsum("pij,qji->pq", unitary.conj().T @ gamma @ unitary, gamma).real / 8
        )
        circuit = cirq.Circuit(cirq.MatrixGate(unitary)(*qubits), cirq.measure(*qubits, key="b"))
        bits.append(
            simulator.simulate(circuit, qubit_order=qubits, initial_state=psi).measurements["b"]
        )
    return np.array(rotations), np.array(bits), oracle.projector(psi)


def test_records_from_cirq(key, circuit_records):
    rotations, bits, rho = circuit_records
    records = fq.Records(rotations, bits, order="interleaved")
    found = fq.estimate.greens_function(key, records.space, records)
    assert_agrees(found.covariance, oracle.covariance(rho), 0.05)
    assert_agrees(fq.estimate.rdm(key, records.space, records), oracle.rdm(rho, 2), 0.03)


def test_signed_permutations_in_either_order():
    signed = np.array(list(itertools.permutations([1, -2, 3, -4])))
    dense = np.sign(signed)[..., None] * np.eye(4)[abs(signed) - 1]
    bits = np.random.default_rng(0).integers(0, 2, (24, 2))
    for order in ("block", "interleaved"):
        assert_close(fq.Records(signed, bits, order).points, fq.Records(dense, bits, order).points)
