"""Quadratic and two-body Hamiltonians."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from fermiq_jax import limits
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import as_inexact
from fermiq_jax.space.coordinates import majorana_form
from fermiq_jax.states import checks


class QuadraticHamiltonian(eqx.Module):
    """H = Σ h_ij a_i† a_j + ½ Σ (Δ_ij a_i† a_j† + h.c.) − μ Σ n_j + constant.

    h is Hermitian and Δ antisymmetric, both (M, M). μ is folded into the stored `h`.

    >>> fq.QuadraticHamiltonian([[1.0]], mu=0.25).h.tolist()
    [[0.75]]
    """

    h: Inexact[Array, "m m"]
    delta: Inexact[Array, "m m"]
    constant: Float[Array, ""]

    def __init__(
        self,
        h: ArrayLike,
        delta: ArrayLike | None = None,
        mu: ArrayLike = 0.0,
        constant: ArrayLike = 0.0,
    ) -> None:
        h = checks.hermitian(h, "h")
        modes = h.shape[-1]
        limits.require(modes, limits.MODES, "the number of modes", "h")
        checks.finite(mu, "mu")
        self.h = h - jnp.broadcast_to(mu * jnp.eye(modes, dtype=h.real.dtype), h.shape)
        if delta is None or (isinstance(delta, int | float) and delta == 0):
            self.delta = jnp.zeros_like(h)
        else:
            self.delta = checks.antisymmetric(delta, "delta", modes)
        self.constant = as_inexact(constant)

    @property
    def modes(self) -> int:
        """M."""
        return self.h.shape[-1]

    @property
    def majorana_matrix(self) -> Float[Array, "n n"]:
        """The real antisymmetric A with ⟨H⟩ = constant + Tr h / 2 + Tr(A X) / 4."""
        return majorana_form(*jnp.broadcast_arrays(self.h, self.delta))


class InteractingHamiltonian(eqx.Module):
    """H = constant + Σ h_pq a_p† a_q + Σ V_pqrs a_p† a_q† a_r a_s, as in OpenFermion.

    h is (M, M) and V is (M, M, M, M). V is stored antisymmetrised in (p, q) and in (r, s).

    >>> v = np.zeros((2, 2, 2, 2)); v[0, 1, 1, 0] = 4.0
    >>> float(fq.InteractingHamiltonian(np.zeros((2, 2)), v).two_body[0, 1, 1, 0])
    1.0
    """

    quadratic: QuadraticHamiltonian
    two_body: Inexact[Array, "m m m m"]

    def __init__(self, h: ArrayLike, two_body: ArrayLike, constant: ArrayLike = 0.0) -> None:
        self.quadratic = QuadraticHamiltonian(h, constant=constant)
        modes = self.quadratic.modes
        limits.require(modes, limits.TWO_BODY_MODES, "the number of interacting modes", "h")
        checked = checks.finite(two_body, "two_body")
        v = as_inexact(two_body) if checked is None else checked
        if np.shape(v) != (modes,) * 4:
            raise InputError(f"two_body must have shape {(modes,) * 4}, not {v.shape}", "two_body")
        v = (v - v.swapaxes(0, 1)) / 2
        v = (v - v.swapaxes(2, 3)) / 2
        checks.require_symmetry(v, lambda a: a.T.conj(), "two_body", "Hermitian")
        self.two_body = as_inexact((v + v.T.conj()) / 2)

    @property
    def modes(self) -> int:
        """M."""
        return self.quadratic.modes


Hamiltonian = QuadraticHamiltonian | InteractingHamiltonian


def split_hamiltonian(
    hamiltonian: Hamiltonian, modes: int
) -> tuple[QuadraticHamiltonian, Inexact[Array, "m m m m"] | None]:
    if not isinstance(hamiltonian, Hamiltonian):
        raise InputError(
            f"expected a fermiq Hamiltonian, not {type(hamiltonian).__name__}; "
            "fq.interop.from_openfermion converts OpenFermion's",
            "hamiltonian",
        )
    if hamiltonian.modes != modes:
        message = f"the Hamiltonian has {hamiltonian.modes} modes and the state {modes}"
        raise InputError(f"{message}; make them equal", "hamiltonian")
    if isinstance(hamiltonian, QuadraticHamiltonian):
        return hamiltonian, None
    return hamiltonian.quadratic, hamiltonian.two_body
