"""The Slater space, against determinants built from dense ladder operators.

A point is a determinant |φ⟩ = Π_a (Σ_i φ_ia a_i†) |0⟩, and Q(φ) is proportional to ⟨φ|ρ|φ⟩. Each
claim is computed once by the package, and once from those vectors in Fock space.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, PRNGKeyArray

from fermiq_jax import estimate
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.fock.vector import StateVector
from fermiq_jax.verify import fock
from fermiq_jax.verify.claim import SAMPLES, Claim, Deviation, agrees

_SPACES = SlaterSpace(4, 2), SlaterSpace(2, (1, 1))


def _determinant(phi: Complex[Array, "m n"]) -> Complex[Array, "states"]:
    creators = jnp.einsum("ia,icb->abc", phi, fock.ladders(len(phi)))
    return functools.reduce(lambda psi, raised: raised @ psi, creators, jnp.eye(2 ** len(phi))[0])


def _sector(space: SlaterSpace) -> np.ndarray:
    bits = np.arange(2**space.modes)[:, None] >> np.arange(space.modes)[::-1] & 1
    return (bits.reshape(len(bits), -1, len(space.counts)).sum(axis=1) == space.counts).all(axis=1)


def resolution_of_unity(key: PRNGKeyArray) -> list[Deviation]:
    """d E_p[|φ⟩⟨φ|] = I."""

    def projector(phi: Array) -> Array:
        return jnp.outer(psi := _determinant(phi), psi.conj())

    found = (estimate.integral(key, space, projector, SAMPLES // 4) for space in _SPACES)
    return [agrees(f, np.diag(_sector(s)), 0.02) for f, s in zip(found, _SPACES, strict=True)]


def moment_formula(key: PRNGKeyArray) -> list[Deviation]:
    """The moments of Q give the correlations."""
    found = []
    a = fock.ladders(4)
    for space in _SPACES:
        psi = fock.operator(4)[0] * _sector(space)
        once = a @ (psi := psi / np.linalg.norm(psi))
        twice = np.einsum("rab,sb->rsa", a, once)
        state = StateVector(psi)
        normal = estimate.greens_function(key, space, state, SAMPLES).normal
        rdm2 = estimate.rdm(key, space, state, 2, SAMPLES, method="direct")
        found.append(agrees(normal, once.conj() @ once.T, 0.01))
        found.append(agrees(rdm2, np.einsum("qpa,rsa->pqrs", twice.conj(), twice), 0.01))
    return found


def determinant_entropy(key: PRNGKeyArray) -> list[Deviation]:
    """−∫ Q ln Q with dense vectors, against the sum of digammas."""
    found: list[Estimate] = []
    for space in _SPACES:
        chosen = _determinant(space.sample(key, 1)[0])

        def density(phi: Array, chosen: Array = chosen) -> Array:
            q = abs(jnp.vdot(chosen, _determinant(phi))) ** 2
            return -q * jnp.log(q + 1e-300)

        found.append(estimate.integral(key, space, density, SAMPLES // 2))
        found.append(estimate.wehrl_entropy(key, space, StateVector(chosen), SAMPLES))
    return [agrees(f, _SPACES[i // 2].determinant_entropy, 0.01) for i, f in enumerate(found)]


CLAIMS = (
    Claim("Slater space: resolution of unity", resolution_of_unity),
    Claim("Slater space: moment formula", moment_formula),
    Claim("Slater space: entropy of a determinant", determinant_entropy),
)
