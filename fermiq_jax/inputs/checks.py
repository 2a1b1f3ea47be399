"""Validation of the arrays that make a state.

Known values stay on the host, with all their digits. Traced arrays have only their shapes checked.
"""

import os
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, Float, Inexact

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import Numbers, as_inexact, concrete, to_device
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, under_key, warn
from fermiq_jax.inputs.arrays import read_array

# What rounding to six digits can do, relative to the largest entry.
SIX_DIGITS = 1.1e-5
# Normalisation is checked loosely and then imposed, so that finite differences may step off it.
NORM_TOLERANCE = 1e-3


Values = Inexact[Numbers, "..."]


def numbers(values: Unchecked, name: str, axes: int = 0, longest: int = 2 * limits.MODES) -> Values:
    """Finite numbers. If they must have a known count of `axes`, a path may stand for them."""
    if axes and isinstance(values, str | os.PathLike):
        with under_key(name):
            return read_array(Path(values), axes, longest, name)
    known = finite(values, name)
    return as_inexact(values) if known is None else known


def real_numbers(values: Unchecked, name: str, axes: int = 0) -> Values:
    """Finite numbers with no imaginary part."""
    array = numbers(values, name, axes)
    if isinstance(array, np.ndarray) and (abs(array.imag) > 1e-6 * abs(array) + 1e-12).any():
        raise InputError(f"{name} must be real, not complex", name)
    return array.real


def finite(values: Unchecked, name: str) -> np.ndarray | None:
    """Refuse NaN and infinity."""
    array = concrete(values, name)
    if array is None:
        return None
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{name}{where or ''} is not finite; give a finite number", name)
    return array if array.dtype.kind in "fc" else array.astype(float)


def noise_floor(array: np.ndarray) -> float:
    """Deviations below this are the arithmetic's own, and are mended without a word."""
    single = np.finfo(jax.dtypes.canonicalize_dtype(array.dtype)).bits == 32
    return 2e-6 if single else 1e-12


def square(values: Unchecked, name: str, size: int | None = None) -> Values:
    """Matrices with as many rows as columns."""
    array = numbers(values, name, axes=2)
    if array.ndim < 2 or array.shape[-1] != array.shape[-2] or not array.shape[-1]:
        raise InputError(f"{name} must be a square matrix, not of shape {array.shape}", name)
    if size is not None and array.shape[-1] != size:
        raise InputError(f"{name} must be {size} × {size}, not of shape {array.shape}", name)
    return array


def hermitian(values: Unchecked, name: str, size: int | None = None, unit: float = 1.0) -> Values:
    """Square matrices equal to their adjoints, to rounding."""
    array = square(values, name, size)
    require_symmetry(array, lambda a: a.mT.conj(), name, "Hermitian", unit)
    return (array + array.mT.conj()) / 2


def antisymmetric(
    values: Unchecked, name: str, size: int | None = None, unit: float = 1.0
) -> Values:
    """Square matrices equal to minus their transposes, to rounding."""
    array = square(values, name, size)
    require_symmetry(array, lambda a: -a.mT, name, "antisymmetric", unit)
    return (array - array.mT) / 2


def largest(values: Values) -> float:
    """The size of the largest entry, or 0 if it is not known."""
    return float(np.abs(values).max(initial=0)) if isinstance(values, np.ndarray) else 0.0


def require_symmetry(
    values: Unchecked, mirror: Unchecked, name: str, quality: str, unit: float
) -> None:
    """Rounding is judged against `unit`, which for an energy is that of the other couplings."""
    array = finite(values, name)
    if array is None or not array.size:
        return
    gap = np.abs(array - mirror(array))
    scale = np.abs(array).max()
    if gap.max() > SIX_DIGITS * scale + noise_floor(array) * unit / 100:
        where = [int(i) for i in np.unravel_index(gap.argmax(), gap.shape)]
        raise InputError(
            f"{name} is not {quality}: entry {where} (from 0) is {array[tuple(where)]:.6g}, but "
            f"its mirror image asks for {mirror(array)[tuple(where)]:.6g}; correct one of them",
            name,
        )
    if gap.max() > noise_floor(array) * max(scale, unit):
        warn(f"{name} was {quality} only to {gap.max():.1e}, and was repaired")


def require_unit(size: float, what: str, name: str) -> None:
    """Refuse a norm or a trace that is not 1."""
    if abs(size - 1) > NORM_TOLERANCE:
        raise InputError(f"{what} is {size:.6g}, not 1; normalise {name}", name)


def probabilities(values: Unchecked, count: int, signed: bool = False) -> Float[Array, "count"]:
    """Weights that sum to 1. With `signed` they may be negative or complex."""
    checked = finite(values, "weights")
    array = as_inexact(values) if checked is None else checked
    if array.shape != (count,):
        raise InputError(f"weights must list {count} numbers, not shape {array.shape}", "weights")
    if not signed and array.dtype.kind == "c":
        raise InputError("weights must be real", "weights")
    if checked is not None:
        if not signed and checked.min() < 0:
            raise InputError("weights must not be negative", "weights")
        require_unit(checked.sum(), "the sum of the weights", "weights")
    return to_device(array / array.sum())


def modes_of_dimension(dimension: int, limit: int, name: str) -> int:
    """M, for a Fock space of dimension 2^M."""
    modes = dimension.bit_length() - 1
    if dimension < 2 or dimension != 2**modes:
        raise InputError(f"{name} has size {dimension}, but M modes need 2^M", name)
    limits.require(modes, limit, f"the number of modes of {name}", name)
    return modes
