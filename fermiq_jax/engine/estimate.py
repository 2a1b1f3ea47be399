"""Estimates with their error bars."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.arrays import concrete

TRUSTED_DRAWS, FEWEST_DRAWS = 100, 50
FEW_DRAWS = "the error bar rests on only"


class Estimate(eqx.Module):
    """A Monte Carlo mean and its standard error, σ / √samples, as pytrees of the same shapes.

    A complex `error` holds the errors of the real and the imaginary part. `effective` is
    (Σ w)² / Σ w², and `accepted` is set by rejection. For records, `samples` counts shots, and the
    error is σ / √`settings`.

    >>> print(fq.Estimate(1.00182, 0.00391))
    1.0018(39)
    """

    mean: PyTree
    error: PyTree
    effective: Any = None
    accepted: Any = None
    method: str = eqx.field(static=True, default="")
    samples: int = eqx.field(static=True, default=0)
    settings: int | None = eqx.field(static=True, default=None)

    def with_values(self, mean: PyTree, error: PyTree) -> "Estimate":
        return dataclasses.replace(self, mean=mean, error=error)

    def __str__(self) -> str:
        def text(mean: Any, error: Any) -> str:
            if concrete((mean, error)) is None:
                return str(mean)
            cells = np.vectorize(with_error, otypes=[object])(mean, error)
            return np.array2string(np.asarray(cells), formatter={"all": str})

        return str(jax.tree.map(text, self.mean, self.error))


def with_error(mean: Any, error: Any) -> str:
    """The mean to the digits that its error allows, with the error in the last two: 1.0018(39)."""
    if np.iscomplexobj(mean):
        imaginary = with_error(abs(mean.imag), error.imag)
        return f"{with_error(mean.real, error.real)}{'-' if mean.imag < 0 else '+'}{imaginary}i"
    value, width = float(mean.real), float(error.real)
    if not (0 < width < math.inf and math.isfinite(value)):
        return f"{value:.7g}" if width == 0 else f"{value:.7g}({width:g})"
    power = math.floor(math.log10(max(abs(value), width)))
    power = 0 if -5 < power < 6 else power
    value, width = value / 10.0**power, width / 10.0**power
    decimals = min(max(0, 1 - math.floor(math.log10(float(f"{width:.1e}")))), 12)
    digits = f"{width:.1f}" if decimals == 1 else f"{width * 10**decimals:.0f}"
    return f"{value:.{decimals}f}({digits})" + (f"e{power}" if power else "")


def in_errors(mean: Any, error: Any, exact: Any) -> np.ndarray:
    """(mean − exact) / error, for each part of a complex value. Rounding is no distance."""
    mean, error, exact = map(np.asarray, (mean, error, exact))
    if np.iscomplexobj(mean):
        real, imaginary = (
            in_errors(*map(part, (mean, error, exact))) for part in (np.real, np.imag)
        )
        return real + 1j * imaginary
    scale = np.abs(exact) if exact.ndim == 0 and exact else max(np.abs(exact).max(), 1)
    return (mean - exact) / np.where(error < 1e-10 * scale, 1e-5 * scale, error)


def judge_count(count: int, unit: str) -> None:
    if 1 < count < FEWEST_DRAWS:
        warn(f"{FEW_DRAWS} {count} {unit}, too few to trust it; use at least {FEWEST_DRAWS}")


def judge_weights(method: str, samples: int, accepted: float, effective: float) -> None:
    """Refuse an estimate that rests on nothing, and warn of one that rests on little."""
    if method == "rejection" and accepted < min(2, samples):
        raise InputError(
            f"rejection accepted {accepted:.0f} of {samples:,} draws, too few for an error bar; "
            "use method telescoping or importance",
            "method",
        )
    if effective < min(TRUSTED_DRAWS, samples / 4):
        fix = "raise samples" + (", or use method auto" if method == "rejection" else "")
        warn(
            f"a few weights dominate: {samples:,} draws by {method} count as {effective:.0f}, so "
            f"the error bar cannot be trusted; {fix}"
        )
