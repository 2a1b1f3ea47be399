"""Small dense operators and sample states, made without the package's kernels."""

import functools

import numpy as np
from jaxtyping import Complex, Float


def ladders(modes: int) -> Float[np.ndarray, "m d d"]:
    """The Jordan-Wigner matrices of the ladder operators."""
    strings = (
        [np.diag([1.0, -1])] * j + [np.eye(2, k=1), np.eye(2 ** (modes - 1 - j))]
        for j in range(modes)
    )
    return np.array([functools.reduce(np.kron, string) for string in strings])


def frame(modes: int, seed: int) -> Float[np.ndarray, "n n"]:
    """A fixed random rotation."""
    return np.linalg.qr(np.random.default_rng(seed).normal(size=(2 * modes,) * 2))[0]


def point(zeta: Float[np.ndarray, "m"] | list[float], seed: int = 0) -> Float[np.ndarray, "n n"]:
    """O D(ζ) Oᵀ."""
    o = frame(len(zeta), seed)
    return o @ np.kron([[0, 1], [-1, 0]], np.diag(zeta)) @ o.T


def operator(modes: int, seed: int = 0) -> Complex[np.ndarray, "d d"]:
    """A fixed random matrix on Fock space."""
    real, imaginary = np.random.default_rng(seed).normal(size=(2, 2**modes, 2**modes))
    return real + 1j * imaginary


def density_matrix(modes: int) -> Complex[np.ndarray, "d d"]:
    """A state that commutes with parity, and is far from Gaussian."""
    parity = np.bitwise_count(np.arange(2**modes)) % 2
    a = operator(modes)[:, :2]
    rho = a @ a.conj().T * np.equal.outer(parity, parity)
    return rho / np.trace(rho)
