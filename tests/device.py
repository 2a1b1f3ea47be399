"""An ideal device with readout errors, from dense operators. It shares no code with the package."""

import functools

import numpy as np
import oracle
from scipy import linalg, stats

BOND = np.array([[1, 1], [1, -1]]) / np.sqrt(2)


def chain_settings(sites):
    """No rotation, the even bonds, and the odd bonds."""
    found = np.tile(np.eye(sites), (3, 1, 1))
    for i in range(sites - 1):
        found[1 + i % 2, i : i + 2, i : i + 2] = BOND
    return found


def haar(group, size, count, seed=0):
    return np.reshape(group.rvs(size, count, random_state=seed), (count, size, size))


def unitaries(orbitals, count, species=2, seed=0):
    return haar(stats.unitary_group, orbitals, count * species, seed).reshape(
        count, species, orbitals, orbitals
    )


def rotations(modes, count, seed=0):
    return haar(stats.ortho_group, 2 * modes, count, seed)


def occupations(setting, modes):
    """The measured n′_j, for unitaries (species, L, L) or an orthogonal matrix."""
    if setting.ndim == 2:
        gamma = np.tensordot(setting, oracle.majoranas(modes), 1)
        return (np.eye(2**modes) - 1j * gamma[:modes] @ gamma[modes:]) / 2
    order = np.arange(modes).reshape(len(setting), -1).T.ravel()
    turned = np.tensordot(
        linalg.block_diag(*setting)[np.ix_(order, order)], oracle.ladders(modes), 1
    )
    return turned.conj().mT @ turned


def chances(rho, settings, blocked=False, readout=None):
    """(T, 2^M), with qubit 0 as the highest bit."""
    modes = oracle.modes_of(rho)
    held = np.r_[0:modes:2, 1:modes:2] if blocked else np.arange(modes)
    found = []
    for setting in settings:
        number = np.tensordot(2.0 ** np.arange(modes)[::-1], occupations(setting, modes)[held], 1)
        vectors = np.linalg.eigh(number)[1]
        found.append((vectors.conj() * (rho @ vectors)).sum(axis=0).real.clip(0))
    if readout is not None:
        found = found @ functools.reduce(np.kron, [[[1 - p, p], [q, 1 - q]] for p, q in readout])
    found = np.where(np.array(found) < 1e-13, 0, found)
    return found / found.sum(axis=1, keepdims=True)


def counts(chances, shots, seed=0):
    return np.random.default_rng(seed).multinomial(shots, chances)


def bits(counts, modes):
    """The shots of one setting, as rows."""
    return np.repeat(np.arange(len(counts)), counts)[:, None] >> np.arange(modes)[::-1] & 1


def dense(hamiltonian):
    whole = oracle.hamiltonian(
        np.asarray(hamiltonian.quadratic.h), None, np.asarray(hamiltonian.two_body)
    )
    return whole + float(hamiltonian.quadratic.constant) * np.eye(len(whole))


def ground_state(hamiltonian, electrons):
    """Its density matrix and its energy."""
    inside = np.flatnonzero(oracle.in_sector(hamiltonian.modes, electrons))
    levels, vectors = np.linalg.eigh(dense(hamiltonian)[np.ix_(inside, inside)])
    psi = np.zeros(2**hamiltonian.modes, complex)
    psi[inside] = vectors[:, 0]
    return oracle.projector(psi), levels[0]
