"""Thermal states of small Hubbard models by dense diagonalisation, in plain NumPy.

It shares no code with the simulations that it tests. Each pair of numbers of up and down particles
is diagonalised by itself.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Inexact
from scipy import optimize, special

import fermiq_jax as fq


def _one_spin(h: Inexact[np.ndarray, "sites sites"], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Σ h_ij a_i† a_j among the states of so many particles, and the occupations of those."""
    states = list(itertools.combinations(range(len(h)), count))
    places = {state: place for place, state in enumerate(states)}
    matrix = np.zeros((len(states),) * 2, h.dtype)
    for state, (position, i) in itertools.product(states, np.ndindex(count, len(h))):
        rest = state[:position] + state[position + 1 :]
        if i not in rest:
            sign = (-1) ** (position + sum(other < i for other in rest))
            matrix[places[tuple(sorted((*rest, i)))], places[state]] += sign * h[i, state[position]]
    return matrix, np.array([[site in state for site in range(len(h))] for state in states], float)


class Spectrum(NamedTuple):
    """For each eigenstate: its energy, its particles, its double occupancy, and Sᶻ of site 0."""

    energies: Float[np.ndarray, "states"]
    particles: Float[np.ndarray, "states"]
    doubles: Float[np.ndarray, "states"]
    spins: Float[np.ndarray, "states"]
    sites: int

    @classmethod
    def of(cls, hamiltonian: fq.InteractingHamiltonian) -> "Spectrum":
        h = np.asarray(hamiltonian.quadratic.h)
        h = h if h.imag.any() else h.real
        sites = len(h) // 2
        up = np.arange(0, 2 * sites, 2)
        u = 4 * np.asarray(hamiltonian.two_body)[up, up + 1, up + 1, up].real
        sectors = ([_one_spin(h[s::2, s::2], n) for n in range(sites + 1)] for s in (0, 1))
        columns = []
        for (a, n_up), (b, n_down) in itertools.product(*sectors):
            pairs = (n_up[:, None] * n_down).reshape(-1, sites)
            matrix = np.kron(a, np.eye(len(b))) + np.kron(np.eye(len(a)), b) + np.diag(pairs @ u)
            levels, vectors = np.linalg.eigh(matrix)
            spin = np.subtract.outer(n_up[:, 0], n_down[:, 0]).ravel() / 2
            means = np.stack([pairs.mean(axis=1), spin]) @ abs(vectors) ** 2
            columns.append([levels, 0 * levels + n_up[0].sum() + n_down[0].sum(), *means])
        return cls(*np.concatenate(columns, axis=1), sites)

    def weights(self, beta: float, mu: float) -> Float[np.ndarray, "states"]:
        return special.softmax(-beta * (self.energies - mu * self.particles))

    def potential(self, beta: float, density: float) -> float:
        """The μ at which the states above that density balance those below, in logarithms."""
        excess = self.particles - density * self.sites

        def imbalance(mu: float) -> float:
            logs = -beta * (self.energies - mu * self.particles)
            sides = (side * excess > 1e-9 for side in (1, -1))
            above, below = (special.logsumexp(logs[own], b=abs(excess[own])) for own in sides)
            return above - below

        return optimize.brentq(imbalance, -100, 100)

    def thermal(self, beta: float, density: float | None = None) -> dict[str, float]:
        """Under the names of a simulation's entries."""
        mu = 0.0 if density is None else self.potential(beta, density)
        p = self.weights(beta, mu)
        number = p @ self.particles
        return {
            "energy": p @ self.energies,
            "density": number / self.sites,
            "double_occupancy": p @ self.doubles,
            "compressibility": beta * p @ (self.particles - number) ** 2 / self.sites,
            "sz": p @ self.spins,
        } | ({} if density is None else {"mu": mu})
