"""A Monte Carlo estimate: a mean and its standard error, how they are printed, and when to warn.

The error is σ / √n for n independent draws. With weights w, the draws count only as the effective
sample size (Σ w)² / Σ w², and too small a one brings a warning.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from fermiq_jax.common.arrays import Scalar, changed, is_traced
from fermiq_jax.common.foreign import Json
from fermiq_jax.common.text import html_table
from fermiq_jax.engine.propagation import Covariance, Means, of_one_number
from fermiq_jax.engine.protocols import ChiSquared
from fermiq_jax.errors import InputError, warn

TRUSTED_DRAWS = 100
FEWEST_DRAWS = 50
# Weighted terms are skewed, so few of them mostly show too little scatter.
FEWEST_WEIGHTED_DRAWS = 400
_SHOWN = 16
FEW_DRAWS = "the error bar rests on only"


class Estimate(eqx.Module):
    """A Monte Carlo mean and its standard error, σ / √samples.

    `float` and `complex` give a scalar's mean. A format applies to the mean and to the error.

    Args:
        mean, error: Pytrees of the same shapes. A complex error holds those of the real and the
            imaginary part.
        effective: (Σ w)² / Σ w², the draws of equal weight that these are worth.
        accepted: How many draws rejection kept.
        method: How they were drawn.
        samples: The draws, or for records the shots.
        settings: For records, the number of settings.
        consistency: For chosen settings that overlap, their `.chi2`, `.dof` and `.p_value`.
        bias: The size of the systematic error that is left, shaped like `error`; or None if the
            method has none. It is itself an estimate, and no bound.

    >>> found = fq.Estimate(1.00182, 0.00391)
    >>> str(found), f"{found:.3f}", float(found)
    ('1.0018(39)', '1.002 ± 0.004', 1.00182)
    """

    mean: PyTree
    error: PyTree
    effective: Scalar | None = None
    accepted: Scalar | None = None
    method: str = eqx.field(static=True, default="")
    samples: int = eqx.field(static=True, default=0)
    settings: int | None = eqx.field(static=True, default=None)
    consistency: ChiSquared | None = eqx.field(static=True, default=None)
    bias: PyTree = None

    def derived(self, function: Callable[[PyTree], PyTree]) -> "Estimate":
        """f(mean), with the error that the covariance of the means gives: the delta method.

        It serves estimates from records and from `fq.simulate`, outside `jit`. Use it for sums,
        ratios and connected correlations, whose entries share their samples and so have no
        independent errors. A simulation uses its jackknife, and carries its `bias` through too.

        Args:
            function: From `mean` to a number, an array or a pytree of those, in NumPy or JAX.

        Returns:
            An `Estimate` in float64. Its error also holds the second order in the means' errors.

        Raises:
            InputError: If no covariance was kept, as for draws from a known state.

        >>> design = fq.experiment.fixed(rotations=[np.eye(4)])
        >>> records = design.records([{"11": 500, "00": 500}], "left")
        >>> pairs = fq.estimate.density_correlations(key, records.space, records)
        >>> print(pairs.derived(lambda n: n[0, 0] + n[1, 1]))
        1.000(32)
        """
        means = vars(self).get("_means")
        if means is None and self.settings and self._is_one_real_number():
            bias = None if self.bias is None else float(self.bias)
            covariance = functools.partial(of_one_number, float(self.error), bias)
            means = vars(self._with_covariance(covariance))["_means"]
        if means is None:
            raise InputError(
                "this estimate kept no covariance, as only those from records and simulations do, "
                "outside jit; estimate the sum that you need as one operator"
            )
        means = means._replace(functions=(*means.functions, function))
        mean, error, bias = means.propagated()
        return changed(self, mean=mean, error=error, bias=bias, _means=means)

    def _with_covariance(self, covariance: Covariance) -> "Estimate":
        mean, error = (np.asarray(a) for a in (self.mean, self.error))
        kind = np.result_type(mean, float)
        # It is no field, so a transformation that may change the values leaves it behind.
        return changed(self, _means=Means(mean.astype(kind), error.astype(kind), covariance))

    def _is_one_real_number(self) -> bool:
        plain = jax.tree_util.all_leaves([self.mean]) and not is_traced(self)
        return plain and np.size(self.mean) == 1 and not np.iscomplexobj(self.mean)

    def with_values(self, mean: PyTree, error: PyTree, bias: PyTree = None) -> "Estimate":
        return dataclasses.replace(self, mean=mean, error=error, bias=bias)

    def __str__(self) -> str:
        return self._text(with_error) + self._bias()

    def _bias(self) -> str:
        if self.bias is None or is_traced(self.bias):
            return ""
        sizes = np.concatenate([np.ravel(np.abs(a)) for a in jax.tree.leaves(self.bias)])
        return f", bias {'up to ' * (sizes.size > 1)}{np.nanmax(sizes):.2g}"

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        # The width and the sign belong to the whole, and the precision to both numbers.
        layout, sign, width, digits = re.fullmatch(r"(.?[<>^])?([-+ ]?)(\d*)(.*)", spec).groups()  # type: ignore[union-attr]
        if not digits:
            return format(str(self), f"{layout or '>'}{width}")
        text = self._text(lambda mean, error: f"{mean:{sign}{digits}} ± {error:{digits}}")
        return format(text + self._bias(), f"{layout or '>'}{width}")

    def __repr__(self) -> str:
        text = self._text(with_error, _SHOWN) + self._bias()
        source = self._source()
        if "\n" in text or len(text) > 30:
            shape = f" of shape {self.mean.shape}" if hasattr(self.mean, "shape") else ""
            return f"Estimate{shape}{', ' * bool(source)}{source}:\n{text}"
        return f"Estimate({text}{', ' * bool(source)}{source})"

    def _repr_html_(self) -> str | None:
        if not jax.tree_util.all_leaves([self.mean]) or is_traced(self):
            return None
        mean, error = np.broadcast_arrays(self.mean, self.error)
        note = ""
        if mean.ndim == 2:
            shown = [range(min(size, _SHOWN)) for size in mean.shape]
            rows = [["", *map(str, shown[1])]]
            rows += [
                [str(i), *(with_error(mean[i, j], error[i, j]) for j in shown[1])] for i in shown[0]
            ]
            note = f"the first entries of {mean.shape}; " * (max(mean.shape) > _SHOWN)
        else:
            flat = np.arange(mean.size)
            if mean.ndim > 2 or mean.size > _SHOWN:
                flat = np.argsort(-abs(mean).ravel(), kind="stable")[:_SHOWN]
                note = f"the largest entries of {mean.shape}; "
            places = [
                ", ".join(map(str, np.unravel_index(i, mean.shape))) if mean.ndim else ""
                for i in flat
            ]
            cells = [
                [at, with_error(mean.flat[i], error.flat[i])]
                for at, i in zip(places, flat, strict=True)
            ]
            rows = [row[not mean.ndim :] for row in (["index", "estimate"], *cells)]
        return html_table(rows, note + self._source() + self._bias())

    def _source(self) -> str:
        facts = [f"{self.samples:,} {'shots' if self.settings else 'draws'}"] * bool(self.samples)
        if self.settings:
            facts.append(f"{self.settings:,} settings")
        elif self.method:
            facts.append(f"by {self.method}")
        return ", ".join(facts + [str(self.consistency)] * bool(self.consistency))

    def __float__(self) -> float:
        if np.iscomplexobj(self._scalar()):
            raise TypeError("this estimate is complex; use complex(), or its .mean.real")
        return float(self._scalar())

    def __complex__(self) -> complex:
        return complex(self._scalar())

    def _scalar(self) -> np.ndarray:
        if not jax.tree_util.all_leaves([self.mean]) or np.size(self.mean) != 1:
            raise TypeError("this estimate holds several numbers; index its .mean and .error")
        return np.asarray(self.mean).reshape(())

    def _text(self, cell: Callable[[PyTree, PyTree], str], most: int = 1000) -> str:
        def text(mean: PyTree, error: PyTree) -> str:
            if is_traced((mean, error)):
                return str(mean)
            mean, error = np.broadcast_arrays(mean, error)
            if not mean.ndim:
                return cell(mean[()], error[()])
            if mean.ndim > 2 and mean.size > most:
                where = np.unravel_index(np.nan_to_num(abs(mean)).argmax(), mean.shape)
                return f"the largest is {cell(mean[where], error[where])}, at {[*map(int, where)]}"
            return _aligned(mean.shape, lambda i: cell(mean.flat[i], error.flat[i]), most)

        texts = jax.tree.map(text, self.mean, self.error)
        return texts if isinstance(texts, str) else str(texts)


def _aligned(shape: tuple[int, ...], cell: Callable[[int], str], most: int) -> str:
    """NumPy's layout, which leaves out the middle of a large array."""
    places = np.arange(math.prod(shape)).reshape(shape)
    width = 0

    def padded(place: int) -> str:
        nonlocal width
        width = max(width, len(text := cell(place)))
        return text.rjust(width)

    for edge in (3, 2, 1):
        options: Json = {"formatter": {"all": padded}, "threshold": most, "edgeitems": edge}
        for _ in range(2):
            text = np.array2string(places, max_line_width=80, **options)
        if most > _SHOWN or text.count("\n") < 12:
            break
        most = 0
    return text


def with_error(mean: PyTree, error: PyTree) -> str:
    """The mean to the digits that its error allows, with the error in the last two: 1.0018(39)."""
    if np.iscomplexobj(mean):
        imaginary = with_error(abs(mean.imag), error.imag)
        return f"{with_error(mean.real, error.real)}{'-' if mean.imag < 0 else '+'}{imaginary}i"
    value = float(mean.real) + 0.0
    width = float(error.real)
    if math.isnan(value):
        return "nan"
    if not (0 < width < math.inf and math.isfinite(value)):
        return f"{value:.7g}" if width == 0 else f"{value:.7g}({width:g})"
    power = math.floor(math.log10(max(abs(value), width)))
    power = 0 if -5 < power < 6 else power
    value = value / 10.0**power
    width = width / 10.0**power
    decimals = min(max(0, 1 - math.floor(math.log10(float(f"{width:.1e}")))), 12)
    digits = f"{width:.1f}" if decimals == 1 else f"{width * 10**decimals:.0f}"
    return f"{value:.{decimals}f}({digits})" + (f"e{power}" if power else "")


def in_errors(mean: PyTree, error: PyTree, exact: PyTree) -> np.ndarray:
    """The z-score (mean − exact) / error, for each part of a complex value. Rounding gives 0."""
    mean, error, exact = map(np.asarray, (mean, error, exact))
    if np.iscomplexobj(mean):
        real, imaginary = (
            in_errors(*map(part, (mean, error, exact))) for part in (np.real, np.imag)
        )
        return real + 1j * imaginary
    scale = np.abs(exact) if exact.ndim == 0 and exact else max(np.abs(exact).max(), 1)
    return (mean - exact) / np.where(error < 1e-10 * scale, 1e-5 * scale, error)


def check_count(count: int, unit: str, fewest: int = FEWEST_DRAWS) -> None:
    """Warn if a standard deviation rests on too few values."""
    if 1 < count < fewest:
        warn(f"{FEW_DRAWS} {count} {unit}, too few to trust it; use at least {fewest}")


def check_weights(method: str, samples: int, accepted: float, effective: float) -> None:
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
