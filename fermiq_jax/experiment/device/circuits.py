"""Rotations as gates of qelib1.inc for a line of qubits, in which qubit j is mode j.

With c_2j = Z…Z X_j and c_2j+1 = Z…Z Y_j, rotating c_p towards c_p+1 is an RZ for even p, and an RXX
for odd p. A circuit U has U† γ U = O γ, or U† a U = u a for an orbital rotation.
"""

import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from fermiq_jax.experiment.device.gates import Gate
from fermiq_jax.kernels.matrices.givens import Givens, on_a_line, staircase, wall

# A gate of a smaller angle is left out.
_IDLE = 1e-13


def majorana_gates(rotation: np.ndarray) -> Iterator[Gate]:
    """For an orthogonal O or a signed permutation: Pauli gates, then a brick wall."""
    n = len(rotation)
    clifford = rotation.ndim == 1
    o = np.eye(n)[np.abs(rotation) - 1] * np.sign(rotation)[:, None] if clifford else rotation
    signs, givens_rotations = (_sorting if clifford else wall)(on_a_line(o))
    yield from _paulis(signs < 0)
    for p, g in _in_layers(givens_rotations, n):
        a, b = p // 2, p // 2 + 1
        angle = math.atan2(g[1, 0], g[0, 0])
        if p % 2 == 0:
            yield Gate("s", a) if clifford else Gate("rz", a, angle=angle)
        elif clifford:
            both = Gate("h", a), Gate("h", b)
            yield from (*both, Gate("s", a), Gate("s", b), Gate("cz", a, b), *both)
        else:
            yield from (Gate("cx", a, b), Gate("rx", a, angle=angle), Gate("cx", a, b))


def orbital_gates(u: np.ndarray, first_qubit: int = 0) -> Iterator[Gate]:
    """For a unitary u: a brick wall of Givens rotations, with phases where they are needed."""
    return _givens_gates(*wall(u), first_qubit)


def determinant_gates(orbitals: np.ndarray, first_qubit: int = 0) -> Iterator[Gate]:
    """N columns on L qubits, as a determinant, from |0…0⟩ by at most N (L − N) Givens rotations."""
    size, count = orbitals.shape
    yield from (Gate("x", first_qubit + j) for j in range(count))
    yield from _givens_gates(np.ones(size), staircase(orbitals), first_qubit)


def _givens_gates(
    diagonal: np.ndarray, givens_rotations: list[Givens], first_qubit: int
) -> Iterator[Gate]:
    phases = np.angle(diagonal)

    def settled(*qubits: int) -> Iterator[Gate]:
        for j in qubits:
            if abs(phase := math.remainder(phases[j], 2 * math.pi)) > _IDLE:
                yield Gate("u1", first_qubit + j, angle=phase)
            phases[j] = 0

    for p, g in _in_layers(givens_rotations, len(phases)):
        # Signs go into the angle, so that a real rotation needs no phase.
        first, second = (math.remainder(phase, math.pi) for phase in np.angle(g[:, 0]))
        cosine, sine = (g[:, 0] * np.exp([-1j * first, -1j * second])).real
        angle = math.atan2(sine, cosine)
        a, b = first_qubit + p, first_qubit + p + 1
        phases[p] += first + second
        yield from settled(p, p + 1)
        yield from (Gate("h", a), Gate("cx", a, b), Gate("ry", a, angle=angle))
        yield from (Gate("ry", b, angle=angle), Gate("cx", a, b), Gate("h", a))
        phases[p : p + 2] -= second, first
    yield from settled(*range(len(phases)))


def _paulis(flipped: Bool[np.ndarray, "n"]) -> Iterator[Gate]:
    """One on each qubit. An X or a Y also flips every later Majorana, through their strings."""
    carried = False
    for j, pair in enumerate(flipped.reshape(-1, 2)):
        x_flips, y_flips = pair ^ carried
        carried ^= x_flips != y_flips
        if x_flips or y_flips:
            yield Gate("z" if x_flips and y_flips else "y" if x_flips else "x", j)


def _sorting(o: np.ndarray) -> tuple[np.ndarray, list[Givens]]:
    """As `wall`, by odd-even sorting: quarter turns, and as few as there can be."""
    o = o.copy()
    quarter = np.array([[0.0, -1], [1, 0]])
    givens_rotations = []
    for layer in range(len(o)):
        source = np.abs(o).argmax(axis=1)
        for p in range(layer % 2, len(o) - 1, 2):
            if source[p] > source[p + 1]:
                o[p : p + 2] = quarter.T @ o[p : p + 2]
                givens_rotations.append((p, quarter))
    return o.diagonal(), givens_rotations[::-1]


def _in_layers(givens_rotations: list[Givens], size: int) -> list[Givens]:
    """Each as early as it can be. Within a layer, those that share no qubit stand together."""
    free = [0] * size
    keyed = []
    for p, g in givens_rotations:
        if np.abs(g - np.eye(2)).max() > _IDLE:
            free[p] = free[p + 1] = max(free[p], free[p + 1]) + 1
            keyed.append(((free[p], p % 4), (p, g)))
    return [rotation for _, rotation in sorted(keyed, key=lambda entry: entry[0])]
