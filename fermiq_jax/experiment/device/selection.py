"""Whether shots were post-selected before their readout was corrected.

Let d be the indicator of the conserved sector: the numbers of particles after orbital rotations,
and else the parity. With corrected bits its mean is a probability. It exceeds 1 if the shots that
the readout errors took out of the sector are missing.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float, Int

from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.ensembles.ensemble import Ensemble
from fermiq_jax.spaces.space import Space

_MOST_OUTCOMES = 10_000
_MOST_ENTRIES = 2**23
_STANDARD_ERRORS = 4.5
# The probability that none of so many expected shots leaves the sector is 6e-6.
_CLEARLY_MISSING = 12


def warnings_of_selection(
    ensemble: Ensemble,
    space: Space,
    settings: np.ndarray,
    shots: dict[str, np.ndarray],
    readout: Readout,
) -> list[str]:
    """A warning, if too few shots left the sector. `shots` is as `as_rows` gives it."""
    counts = shots["counts"]
    most = min(_MOST_OUTCOMES, max(_MOST_ENTRIES // (2 * space.modes) ** 2, 100))
    if len(counts) > most:
        counts = np.random.default_rng(0).binomial(counts, most / counts.sum())
    used = counts > 0
    bits = shots["bits"][used].astype(float)
    total = counts.sum()
    shares = counts[used] / total
    indicator = _indicator(ensemble, space, settings, shots["setting"][used], bits, shares)
    kept = shares @ indicator(bits)
    d = indicator(readout.corrected(bits))
    excess = shares @ d - 1
    if not excess > 0:
        return []
    moved = [shares @ (indicator(other.corrected(bits)) - d) for other in readout.moved()]
    calibration = float(np.linalg.norm(moved))
    # Selected shots hardly scatter, so the variance is at least that of the missing ones' count.
    variance = max(shares @ (d - 1 - excess) ** 2, excess) / total + calibration**2
    none_left = kept > 1 - 0.5 / total and (excess - 2 * calibration) * total > _CLEARLY_MISSING
    if not none_left and excess < _STANDARD_ERRORS * np.sqrt(variance):
        return []
    return [
        f"the readout errors would take about {1 - kept / (1 + excess):.1%} of the shots out of "
        f"their sector, but {max(1 - kept, 0):.1%} lie outside, so the correction is biased. If "
        "the shots were post-selected already, correct the raw ones, or leave these uncorrected; "
        "if not, the readout errors are too large for them"
    ]


def _indicator(
    ensemble: Ensemble,
    space: Space,
    settings: np.ndarray,
    rows: Int[np.ndarray, "outcomes"],
    bits: Float[np.ndarray, "outcomes m"],
    shares: Float[np.ndarray, "outcomes"],
) -> Callable[[np.ndarray], Float[np.ndarray, "outcomes"]]:
    """d as a function that is linear in each bit."""
    if ensemble.species:
        observables = ensemble.features(space)
        return lambda read: observables.of_shots(read, True)[0]
    needed, which = np.unique(rows, return_inverse=True)
    signs = np.linalg.slogdet(ensemble.matrices_on_host(settings[needed])).sign[which]
    commoner = np.copysign(1, shares @ (signs * (1 - 2 * bits).prod(axis=1)))
    return lambda read: (1 + commoner * signs * (1 - 2 * read).prod(axis=1)) / 2
