"""Eigenstates of a quadratic Hamiltonian, H = E_0 + Σ_k ε_k b_k† b_k with 0 ≤ ε_0 ≤ ε_1 ≤ …

In the frame O of the quasiparticles, the covariance is ⊕_k (1 − 2 n_k) [[0, 1], [−1, 0]].
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import on_host
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.matrices.normal_form import normal_form
from fermiq_jax.spaces.coordinates import pair_order
from fermiq_jax.states.covariance.thermal import DEGENERACY


def eigenstate_covariance(
    a: Float[np.ndarray, "n n"], resolution: float, filled: Sequence[int] | None, parity: int | None
) -> Float[np.ndarray, "n n"]:
    """For the Majorana matrix A, whose entries have that relative `resolution`."""
    modes = len(a) // 2
    if parity not in (None, 1, -1) or isinstance(parity, bool):
        raise InputError(f"parity must be 1 (even) or -1 (odd), not {parity!r}", "parity")
    with on_host():
        frame, levels = map(np.array, normal_form(a))
    pairs = frame.reshape(len(a), modes, 2)[:, ::-1]
    levels = levels[::-1]
    tolerance = max(DEGENERACY, 4 * len(a) ** 0.5 * resolution) * levels[-1]
    has_zero_mode = levels[0] <= tolerance
    vacuum_parity = round(np.linalg.det(frame[pair_order(modes)]))

    signs = np.ones(modes)
    signs[_checked(filled, modes)] = -1
    if has_zero_mode:
        # Either ground state could be called the vacuum. We take the even one.
        signs[0] *= vacuum_parity
    if parity not in (None, vacuum_parity * signs.prod()):
        if filled is not None:
            problem = f"with these quasiparticles filled, the parity is {-parity}"
            raise InputError(f"{problem}; leave one of the two out", "parity")
        signs[0] *= -1

    tied = np.diff(levels) <= tolerance
    zero = levels[1:] <= tolerance
    unnamed = filled is None and parity is None and has_zero_mode
    if unnamed or (tied & (zero | (np.diff(signs) != 0))).any():
        warn("other eigenstates have this energy, and this is an arbitrary one of them")
    half = (pairs[..., 0] * signs) @ pairs[..., 1].T
    return half - half.T


def _checked(filled: Sequence[int] | None, modes: int) -> list[int]:
    listed = [] if filled is None else np.atleast_1d(filled).tolist()
    numbers = [whole_number(number, "filled", 0) for number in listed]
    if len(set(numbers)) < len(numbers) or max(numbers, default=0) >= modes:
        raise InputError(f"list distinct quasiparticles, from 0 to {modes - 1}", "filled")
    return numbers
