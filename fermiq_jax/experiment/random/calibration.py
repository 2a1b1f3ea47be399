"""Robust classical shadows (Chen, Yu, Zeng and Flammia, arXiv:2011.09636).

Noise that does not depend on the setting changes each eigenvalue λ_r of the measurement channel
into some f_r. Records of the vacuum measure the f_r, and estimates then divide by those.
"""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from fermiq_jax.common import foreign
from fermiq_jax.common.arrays import concrete, is_traced
from fermiq_jax.common.digits import with_digits
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.estimate import Estimate, check_count, with_error
from fermiq_jax.engine.stored import Stored
from fermiq_jax.engine.summation import with_unseen
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.ensembles.majorana import record_points
from fermiq_jax.experiment.random.shots import Shots
from fermiq_jax.spaces.phase_space import require_gaussian
from fermiq_jax.states.covariance.kernels import overlap_orders

# A factor this many standard errors above zero can be divided by.
_SIGNIFICANT = 3


@dataclass(frozen=True)
class Calibration:
    """What noise leaves of each order r = 1 … M of the signal. Calibrated records hold one.

    Args:
        means: f_r / λ_r, which is 1 with no noise.
        covariance: That of the means.
        ideal: λ_r.
        settings: How many were run on the vacuum.

    >>> vacuum = fq.simulate_records(key, fq.GaussianState.from_occupations([0, 0]), 4000)
    >>> vacuum.calibrated(vacuum).calibration.ratios.mean.round(1).tolist()
    [1.0, 1.0]
    """

    means: tuple[float, ...]
    covariance: tuple[tuple[float, ...], ...] = dataclasses.field(repr=False)
    ideal: tuple[float, ...] = dataclasses.field(repr=False)
    settings: int

    @property
    def ratios(self) -> Estimate:
        """f_r / λ_r, which is 1 with no noise: (M,)."""
        errors = np.diagonal(self.covariance).clip(0) ** 0.5
        return Estimate(np.array(self.means), errors, settings=self.settings)

    @property
    def factors(self) -> Estimate:
        """f_r itself: (M,)."""
        return self.ratios.with_values(
            self.ratios.mean * self.ideal, self.ratios.error * self.ideal
        )

    @property
    def recoverable(self) -> Bool[np.ndarray, "m"]:
        """Which of them can be told from zero."""
        return self.ratios.mean > _SIGNIFICANT * self.ratios.error

    def summary(self) -> Json:
        # As result.json holds it.
        lists = {"factors": self.factors.mean, "factor_errors": self.factors.error}
        lists |= {
            "ratios": self.ratios.mean,
            "ratio_errors": self.ratios.error,
            "recoverable": self.recoverable,
        }
        return {name: values.tolist() for name, values in lists.items()} | {
            "settings": self.settings
        }

    def arrays(self) -> dict[str, np.ndarray]:
        # As a file of records holds it.
        return {f"calibration_{name}": np.array(value) for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], modes: int) -> Self:
        shapes = {
            "means": (modes,),
            "covariance": (modes, modes),
            "ideal": (modes,),
            "settings": (),
        }
        found = {name: arrays.get(f"calibration_{name}", np.zeros(0)) for name in shapes}
        if any(a.shape != shapes[name] or not np.isfinite(a).all() for name, a in found.items()):
            raise InputError(f"its calibration is damaged, or not one of {modes} modes")
        means, covariance, ideal, settings = (array.tolist() for array in found.values())
        return cls(tuple(means), tuple(map(tuple, covariance)), tuple(ideal), int(settings))

    def gains(self, orders: list[int], length: int) -> tuple[np.ndarray, list[np.ndarray]]:
        # λ_r / f_r at index r, and how each independent error of the calibration moves those.
        gains = np.ones(length)
        used = np.array(orders, int) - 1
        for index in used:
            self.require(self.means[index], self.ratios.error[index], f"order {index + 1}")
        gains[orders] = 1 / self.ratios.mean[used]
        levels, axes = np.linalg.eigh(np.array(self.covariance)[np.ix_(used, used)])
        shifts = np.zeros((len(used), length))
        shifts[:, orders] = (axes * levels.clip(0) ** 0.5).T * gains[orders] ** 2
        return gains, list(shifts)

    def require(self, ratio: float, error: float, what: str) -> None:
        if not ratio > _SIGNIFICANT * error:
            raise InputError(
                f"{what} cannot be recovered: the calibration leaves {with_error(ratio, error)} of "
                "its signal, which is not clearly above zero; take more settings on the vacuum, "
                "and check the order of their qubits"
            )


def _setting_means(shots: Shots, count: int) -> Float[np.ndarray, "settings m"]:
    """Of c_r(J, X). It runs on the host, so that checking a config starts no device."""
    o, bits, layout = jax.tree.map(concrete, (shots.rotations, shots.outcomes, shots.layout))
    vacuum = np.kron([[0, 1], [-1, 0]], np.eye(bits.shape[1]))
    used = count if layout is None else layout.starts[count]
    rows = np.arange(used) if layout is None else layout.rows[:used]
    parts = np.array_split(np.arange(used), -(-used * vacuum.size // 2**18))
    orders = np.hstack(
        [overlap_orders(vacuum, record_points(o[rows[p]], bits[p])) for p in parts]
    ).T
    if layout is None:
        return orders
    return np.add.reduceat(orders * layout.shares[:used, None], layout.starts[:count])


def calibrate(records: Stored, vacuum: Stored) -> Calibration:
    """f_r = E[c_r(J, X)] / C(M, r), over the settings run on the vacuum."""
    if not hasattr(vacuum, "rotations") or not isinstance(vacuum, Stored):
        raise foreign.refusal(vacuum, "records of the vacuum, as fq.Records or fq.open_records")
    space = require_gaussian(records.space, "a calibration")
    if vacuum.space != space:
        sizes = f"{vacuum.space.modes} modes, and the records {space.modes}"
        raise InputError(f"the calibration has {sizes}; take it with the same design")
    if vacuum.origin.discrete != records.origin.discrete:
        warn("the calibration used another kind of rotation, whose circuits have other noise")
    if is_traced(vacuum) or (count := vacuum.held) < 2:
        raise InputError("a calibration needs two settings or more, and must be made outside jit")
    check_count(count, "settings of the calibration")
    orders = range(1, space.modes + 1)
    vacuum = with_digits(vacuum)
    step = vacuum.batch_rows
    ideal = tuple(map(space.moment_factor, orders))
    edges = itertools.pairwise([*range(0, count, step), count])
    ratios = np.vstack([_setting_means(cast(Shots, vacuum.sampler(a, b)), b - a) for a, b in edges])
    ratios /= [math.comb(space.modes, r) * ideal[r - 1] for r in orders]
    means = ratios.mean(axis=0)
    covariance = np.atleast_2d(np.cov(ratios.T)) / count
    # The last order is the parity, whose flips may be too rare to have been seen.
    last = covariance[-1, -1]
    covariance[-1, -1] = (
        with_unseen(last**0.5, last * count**2, count, 2 * vacuum.origin.grain) ** 2
    )
    return Calibration(tuple(means.tolist()), tuple(map(tuple, covariance.tolist())), ideal, count)
