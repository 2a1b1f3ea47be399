"""The error of a function of some means, by the delta method.

To first order δf = Σ_i (∂f/∂m_i) δm_i, and the means m_i are those of operators O_i. So δf is the
error of one more operator, Σ_i (∂f/∂m_i) O_i, which the same records estimate. That holds every
correlation between the means, and no covariance matrix is stored.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree
from scipy import sparse

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import on_host

# From the weights w[i, k] to the standard error of each Re Σ_i w[i, k] m_i, and any bias.
Uncertainties = tuple[Float[np.ndarray, "sums"], Float[np.ndarray, "sums"] | None]
Covariance = Callable[[sparse.csr_array], Uncertainties]
Function = Callable[[PyTree], PyTree]

# Of a mean's error. The differences are taken in float64.
_STEP = 1e-3
_TRIALS = 32


class Means(NamedTuple):
    """What was measured, and the function of it that an estimate holds."""

    mean: np.ndarray
    error: np.ndarray
    covariance: Covariance
    functions: tuple[Function, ...] = ()

    def propagated(self) -> tuple[PyTree, PyTree, PyTree]:
        """The value of the functions, applied in turn, with its error and its bias."""
        with on_host():
            value = jax.tree.map(np.asarray, self._applied(self.mean))
            centre = _flat(value)
            slopes = self._slopes(len(centre))
            variance = self._curvature(centre)
        # An entry that is not estimable spoils only the results that depend on it.
        linear, bias = self.covariance(slopes) if slopes.nnz else (0, None)
        error = np.where(np.isnan(centre), np.nan, np.sqrt(variance + linear**2))
        bias = None if bias is None else _shaped_like(value, bias)
        return jax.tree.map(lambda a: a[()], value), _shaped_like(value, error), bias

    def _applied(self, mean: np.ndarray) -> PyTree:
        value = mean.copy()[()]
        for function in self.functions:
            value = function(value)
        return np.asarray(value) if isinstance(value, list) else value

    def _slopes(self, outputs: int) -> sparse.csr_array:
        """∂f/∂ Re m − i ∂f/∂ Im m, by central differences in each part that has an error."""
        parts = [(1, self.error.real.ravel()), (1j, self.error.imag.ravel())]
        steps = [(i, unit, e[i]) for unit, e in parts for i in np.flatnonzero(e > 0)]
        what = "the number of means times that of the function's results"
        limits.require(len(steps) * max(outputs, self.mean.size), limits.DERIVED_WORK, what)
        slopes = sparse.lil_array((self.mean.size, outputs), dtype=complex)
        for place, unit, error in steps:
            step = np.zeros_like(self.mean)
            step.flat[place] = unit * _STEP * error
            ahead, behind = (_flat(self._applied(self.mean + s)) for s in (step, -step))
            slope = np.nan_to_num(ahead - behind) / (2 * _STEP * error)
            for column in np.flatnonzero(slope):
                slopes[place, column] += np.conj(unit) * slope[column]
        return slopes.tocsr()

    def _curvature(self, centre: np.ndarray) -> np.ndarray:
        """The mean square of the second order, which is all there is where the slope vanishes.

        For want of the covariance, the means are moved independently by their errors.
        """
        rng = np.random.default_rng(0)
        error = np.nan_to_num(self.error)
        squares = []
        for _ in range(_TRIALS):
            real, imaginary = rng.normal(size=(2, *error.shape))
            step = real * error.real + (1j * imaginary * error.imag if error.imag.any() else 0)
            with np.errstate(all="ignore"):
                ahead, behind = (_flat(self._applied(self.mean + s)) for s in (step, -step))
            squares.append(((ahead + behind) / 2 - centre) ** 2)
        # A function that is not finite within a few errors of the means has no error bar.
        return np.mean(np.nan_to_num(squares, nan=np.inf, posinf=np.inf), axis=0)


def of_one_number(error: float, bias: float | None, weights: sparse.csr_array) -> Uncertainties:
    """The `Covariance` of a single real mean."""
    slopes = abs(weights.toarray()[0].real)
    return slopes * error, None if bias is None else slopes * bias


def _flat(value: PyTree) -> Float[np.ndarray, "numbers"]:
    """Each array in turn, and of a complex one the real and the imaginary part of each entry."""
    leaves = map(np.ravel, jax.tree.leaves(value))
    return np.concatenate(
        [a.astype(complex).view(float) if np.iscomplexobj(a) else a.astype(float) for a in leaves]
    )


def _shaped_like(value: PyTree, flat: np.ndarray) -> PyTree:
    leaves, structure = jax.tree.flatten(value)
    parts = np.split(flat, np.cumsum([len(_flat(a)) for a in leaves])[:-1])
    shaped = [
        (part.view(complex) if np.iscomplexobj(a) else part).reshape(a.shape)[()]
        for a, part in zip(leaves, parts, strict=True)
    ]
    return jax.tree.unflatten(structure, shaped)
