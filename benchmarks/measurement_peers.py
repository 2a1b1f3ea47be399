"""The usual ways to measure a molecule's energy, each as its variance of one shot.

Each takes a guess, on which it splits the shots, and is judged on the exact state. A share `noise`
of the shots follows the uniform law in the sector. The guess has at least the noise `hedge`.
"""

import functools
from typing import NamedTuple

import numpy as np
import openfermion
from pyscf.fci import addons, cistring, direct_spin1
from qiskit.synthesis import synth_circuit_from_stabilizers
from scipy import linalg
from tequila import QubitHamiltonian
from tequila.grouping.binary_rep import BinaryHamiltonian

from benchmarks.molecules import Molecule

# As the planner's: a share of 0 would give an infinite variance where the guess is wrong.
LEAST_SHARE = 0.02


class Scheme(NamedTuple):
    """`depth` counts layers of two-qubit gates."""

    variance: float
    settings: int
    depth: int


def split_on(guessed: np.ndarray) -> np.ndarray:
    roots = np.sqrt(np.maximum(guessed, 0))
    roots = np.maximum(roots, LEAST_SHARE * roots.mean())
    return roots / roots.sum()


def factorised(molecule: Molecule, guess: str, noise: float, hedge: float, fluid: bool) -> Scheme:
    """By OpenFermion's double factorisation, or with fluid fragments (arXiv:2208.14490).

    Those move any one-body term that is diagonal in a fragment's basis out of the one-body part.
    """
    size = len(molecule.h)
    two_body = molecule.eri.transpose(0, 2, 3, 1) / 2
    values, squares, correction, _ = openfermion.low_rank_two_body_decomposition(
        two_body, 1e-9, spin_basis=False
    )
    one_body = (molecule.h + correction[::2, ::2]).real
    levels, bases = np.linalg.eigh(squares[:, ::2, ::2].real)
    projectors = np.einsum("tpi,tqi->tipq", bases, bases).reshape(-1, size**2)

    def covariances(state: str, noise: float) -> tuple[np.ndarray, np.ndarray]:
        vector = molecule.vectors[state]
        own = [
            _of_a_fragment(molecule, vector, *part, noise)
            for part in zip(values.real, levels, bases, strict=True)
        ]
        return np.array(own), _of_one_body(molecule, vector, noise)

    def variances(fragments: np.ndarray, rest: np.ndarray, moved: np.ndarray) -> np.ndarray:
        amounts = np.column_stack([np.ones(len(moved)), moved])
        left = one_body.ravel() - moved.ravel() @ projectors
        return np.r_[left @ rest @ left, np.einsum("ta,tab,tb->t", amounts, fragments, amounts)]

    fragments, rest = covariances(guess, max(noise, hedge))
    moved = np.zeros_like(levels)
    shares = split_on(variances(fragments, rest, moved))
    for _ in range(50 * fluid):
        weighted = fragments / shares[1:, None, None]
        pulled = projectors @ rest / shares[0]
        normal = linalg.block_diag(*weighted[:, 1:, 1:]) + pulled @ projectors.T
        slope = pulled @ one_body.ravel() - weighted[:, 1:, 0].ravel()
        moved = np.linalg.lstsq(normal, slope, 1e-12)[0].reshape(moved.shape)
        shares = split_on(variances(fragments, rest, moved))
    found = (variances(*covariances("exact", noise), moved) / shares).sum()
    return Scheme(found, len(shares), 2 * size)


def _of_a_fragment(
    molecule: Molecule,
    vector: np.ndarray,
    value: float,
    levels: np.ndarray,
    basis: np.ndarray,
    noise: float,
) -> np.ndarray:
    """The covariance of λ (Σ ε n)² and of each n, in its own basis."""
    size = len(basis)
    turned = addons.transform_ci(vector, molecule.electrons, basis)
    chances = (1 - noise) * turned.ravel() ** 2 + noise / turned.size
    bits = cistring.make_strings(range(size), molecule.electrons[0])[:, None] >> np.arange(size) & 1
    filled = (bits[:, None] + bits).reshape(-1, size)
    return np.cov(
        np.column_stack([value * (filled @ levels) ** 2, filled]).T, aweights=chances, ddof=0
    )


def _of_one_body(molecule: Molecule, vector: np.ndarray, noise: float) -> np.ndarray:
    """The covariance of the E_pq, for symmetric coefficients."""
    size = len(molecule.h)
    count = molecule.electrons[0]
    one, two = direct_spin1.make_rdm12(vector, size, molecule.electrons, reorder=False)
    unit = np.eye(size).ravel()
    hot = 2 * count / size * unit
    spread = (
        2
        * count
        * (size - count)
        / (size * (size - 1))
        * (np.eye(size**2) - np.outer(unit, unit) / size)
    )
    mean = (1 - noise) * one.ravel() + noise * hot
    second = (1 - noise) * two.reshape(size**2, -1) + noise * (spread + np.outer(hot, hot))
    return second - np.outer(mean, mean)


class PauliGroups:
    """Tequila's commuting groups by sorted insertion, after OpenFermion's Jordan-Wigner map."""

    def __init__(self, molecule: Molecule) -> None:
        self.molecule = molecule
        self.modes = 2 * len(molecule.h)
        one, two = openfermion.chem.molecular_data.spinorb_from_spatial(
            molecule.h, molecule.eri.transpose(0, 2, 3, 1)
        )
        paulis = openfermion.jordan_wigner(openfermion.InteractionOperator(0, one, two / 2))
        paulis.compress(1e-10)
        binary = BinaryHamiltonian.init_from_qubit_hamiltonian(
            QubitHamiltonian.from_openfermion(paulis)
        )
        groups = binary.commuting_groups({"method": "si", "condition": "fc"})[0]
        self.groups = [
            [
                (np.array(term.get_binary(), int), term.get_coeff().real)
                for term in group.binary_terms
            ]
            for group in groups
        ]
        self.depth = max(map(self._depth, self.groups))

    def scheme(self, guess: str, noise: float, hedge: float) -> Scheme:
        shares = split_on(self._variances(guess, max(noise, hedge)))
        return Scheme((self._variances("exact", noise) / shares).sum(), len(shares), self.depth)

    def _variances(self, state: str, noise: float) -> np.ndarray:
        mean, square = (1 - noise) * self._moments(state) + noise * self._moments(None)
        return square - mean**2

    @functools.cache  # noqa: B019
    def _moments(self, state: str | None) -> np.ndarray:
        """Of each group and its square, in a state or under the uniform law."""
        size = len(self.molecule.h)
        strings = cistring.make_strings(range(size), self.molecule.electrons[0])
        bits = strings[:, None] >> np.arange(size) & 1
        up = bits @ 4 ** np.arange(size)
        basis = (up[:, None] + 2 * up).ravel()
        # From all the up electrons first to the order of the modes.
        signs = (-1.0) ** (bits @ np.tri(size, k=-1) @ bits.T).ravel()
        psi = signs * self.molecule.vectors[state or "exact"].ravel()
        found = []
        for group in self.groups:
            by_flip: dict[int, np.ndarray] = {}
            for binary, coefficient in group:
                x, z = binary.reshape(2, -1) @ 2 ** np.arange(self.modes)
                phases = 1j ** int(x & z).bit_count() * (-1.0) ** np.bitwise_count(basis & z)
                by_flip[x] = by_flip.get(x, 0) + coefficient * phases.real
            image = np.zeros(2**self.modes)
            for x, amplitudes in by_flip.items():
                image[basis ^ x] += amplitudes * psi
            hot = np.mean(by_flip.get(0, 0)), sum(np.mean(a**2) for a in by_flip.values())
            found.append((image[basis] @ psi, image @ image) if state else hot)
        return np.transpose(found)

    def _depth(self, group: list[tuple[np.ndarray, float]]) -> int:
        """Of Qiskit's Clifford circuit that makes the group diagonal, with any pair coupled."""
        reduced: list[int] = []
        labels = []
        for binary, _ in group:
            word = int(binary @ 2 ** np.arange(len(binary)))
            for other in reduced:
                word = min(word, word ^ other)
            if word:
                reduced.append(word)
                labels.append("".join("IXZY"[i] for i in [1, 2] @ binary.reshape(2, -1)))
        circuit = synth_circuit_from_stabilizers(labels, allow_underconstrained=True)
        return circuit.depth(lambda gate: len(gate.qubits) == 2)
