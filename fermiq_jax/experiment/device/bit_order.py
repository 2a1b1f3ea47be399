"""Whether counts were read from the wrong end.

Bits in the wrong order are nearly independent of the settings, so the one-body signal Σ g_pq²
vanishes. It is estimated without bias from products of different settings, for both orders.
"""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from fermiq_jax.errors import warn
from fermiq_jax.experiment.ensembles.majorana import dense_rotations

_MOST_SETTINGS = 2000
_MOST_NUMBERS = 2**23
# The null law is a χ² of few degrees of freedom for few modes, so its tail is long.
_STANDARD_ERRORS = 12


def judge_bit_order(
    rotations: np.ndarray, outcomes: Mapping[str, np.ndarray], first_qubit: str
) -> None:
    """Warn if the other `first_qubit` shows far more signal. A mixed state shows none in either."""
    bits, setting, counts = (outcomes[name] for name in ("bits", "setting", "counts"))
    shots = np.bincount(setting, counts, len(rotations))
    most = min(_MOST_SETTINGS, _MOST_NUMBERS // (2 * bits.shape[1]) ** 2)
    used = np.flatnonzero(shots)[:most]
    if len(used) < 4:
        return
    ones = np.stack([np.bincount(setting, counts * column, len(rotations)) for column in bits.T], 1)
    means = ones[used] / shots[used, None]
    own, _ = _signal(_one_body(rotations[used], means))
    other, error = _signal(_one_body(rotations[used], means[:, ::-1]))
    if other > max(_STANDARD_ERRORS * error, 3 * own):
        opposite = "right" if first_qubit == "left" else "left"
        warn(
            f"with first_qubit {first_qubit} these counts show almost no signal, and with "
            f"{opposite} they show {other / error:.0f} standard errors of it; check first_qubit "
            "(--first-qubit), which is right for Qiskit, and left for Cirq and Braket"
        )


def _one_body(rotations: np.ndarray, means: Float[np.ndarray, "settings m"]) -> np.ndarray:
    """Each setting's estimate of the one-body moments, up to a factor, as one flat row."""
    if np.iscomplexobj(rotations):
        u = rotations.reshape(len(means), -1, *rotations.shape[-2:])
        filled = means.reshape(len(means), -1, u.shape[1]).mT
        excess = filled - filled.mean(axis=-1, keepdims=True)
        return ((u * excess[..., None]).mT @ u.conj()).reshape(len(means), -1).view(float)
    first, second = np.split(dense_rotations(rotations), 2, axis=1)
    half = (first * (1 - 2 * means)[..., None]).mT @ second
    return (half - half.mT).reshape(len(means), -1)


def _signal(rows: Float[np.ndarray, "settings entries"]) -> tuple[float, float]:
    """The squared length of their mean, and its standard error if that length is 0."""
    products = (rows @ rows.T)[np.triu_indices(len(rows), 1)]
    return products.mean(), np.linalg.norm(products) / len(products) + 1e-12
