"""Records whose means come from several runs on a noisy device.

After post-selection, the noise of the gates mostly pulls each mean m toward u, its value in the
maximally mixed state of the sector. A remedy finds how much of the signal m − u has survived. One
share is fitted to all the operators that are estimated together.
"""

import abc
import hashlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float
from scipy import sparse, special

from fermiq_jax.common import foreign
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.engine.inverted import Inverted, Part
from fermiq_jax.engine.means import Means
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError
from fermiq_jax.operators.products import Products
from fermiq_jax.spaces.space import Space

# With less signal than this, what noise does besides shrinking it can no longer be neglected.
LEAST_SIGNAL = 0.1
# A share is divided by, so it must be this many standard errors from 0.
FEWEST_ERRORS = 5
# Sums of entries are made so small that they do not move the fit to the entries themselves.
_SMALL = 2.0**-20

Flat = Float[np.ndarray, "parts"]


class Signal(NamedTuple):
    """m − u, its error and its bias: first the real parts of all operators, then the imaginary."""

    size: Flat
    error: Flat
    bias: Flat


class Mitigated(Inverted):
    """Its first run is the state's own, with the least noise."""

    has_bias = True

    def __init__(self, runs: Sequence[Inverted]) -> None:
        if len({run.space for run in runs}) > 1:
            spaces = " and ".join(dict.fromkeys(str(run.space) for run in runs))
            raise InputError(f"these records lie in {spaces}; give them all the same electrons")
        if len({*map(id, runs)}) < len(runs):
            raise InputError("the same records are given twice; each run needs shots of its own")
        self.runs = runs
        self._last: tuple[bytes, Means] | None = None

    space = property(lambda self: self.runs[0].space)
    held = property(lambda self: self.runs[0].held)
    dropped = property(lambda self: sum(run.dropped for run in self.runs))
    consistency = property(lambda self: self.runs[0].consistency)

    def __len__(self) -> int:
        return sum(map(len, self.runs))

    @abc.abstractmethod
    def remedied(self, products: Products, signals: list[Signal], uniform: Flat) -> Signal:
        """The signal with no noise, from that of each run. What a run lacks is 0 in all of them."""

    @abc.abstractmethod
    def with_runs(self, runs: Sequence[Inverted]) -> Self:
        """The same remedy, for other records of its runs."""

    def corrected(self, readout: Unchecked) -> Self:
        """With these readout errors for every run."""
        return self.with_runs([as_run(run.corrected(readout), "records") for run in self.runs])

    def means(self, products: Products) -> Means:
        # An estimate asks twice, for its errors and for its biases.
        digest = hashlib.sha256(repr(products.count).encode())
        for array in (array for group in products.groups for array in group):
            digest.update(np.ascontiguousarray(array).tobytes())
        if self._last is None or self._last[0] != digest.digest():
            self._last = digest.digest(), self._means(products)
        return self._last[1]

    def _means(self, products: Products) -> Means:
        uniform = flat(uniform_means(products, self.space))
        signals = [signal_of(run.means(products), uniform) for run in self.runs]
        known = ~np.isnan([own.size for own in signals]).any(axis=0)
        signals = [Signal(*(np.where(known, a, 0) for a in own)) for own in signals]
        found = signals[0]
        # What is constant in the sector, or not estimable at all, needs no remedy.
        if any(own.error.any() for own in signals):
            found = self.remedied(products, signals, np.where(known, uniform, np.nan))
        parts = found.size + uniform, found.error, found.bias
        return Means.of_parts(*(np.where(known, a, np.nan).reshape(2, -1) for a in parts))

    def means_of_sums(self, sums: Products, entries: Callable[[], Products]) -> Means:
        small = sums.combined(_SMALL * sparse.eye_array(sums.count, format="csr"))
        found = self.means(Products.joined([small, entries()]))
        return Means(*(a[: sums.count] / _SMALL for a in vars(found).values()))

    def projected(self, products: Products) -> Complex[np.ndarray, "count"]:
        problem = "the settings do not cover every term whose coupling is traced"
        raise InputError(f"{problem}, so the remedy has no slope; estimate the operator ∂H itself")

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        means = (run.means(products).mean[owner] for run in self.runs)
        lacks = np.isnan([(own.real, own.imag)[part] for own in means])
        return self.runs[int(lacks.argmax())].missing_term(products, owner, part)

    def orbital_shots(self) -> tuple[np.ndarray, list[Unchecked]] | None:
        return self.runs[0].orbital_shots()

    def doubts(self) -> list[str]:
        # Gate noise makes settings disagree, and that is what the remedy is for.
        said = (text for run in self.runs for text in run.doubts() if "disagree" not in text)
        return list(dict.fromkeys(said))

    def remarks(self) -> Json:
        return self.runs[0].remarks() | {"dropped": self.dropped}


def as_run(records: Unchecked, name: str) -> Inverted:
    """Any records of a device, in the form that gives the means of operators."""
    if isinstance(records, Part) or hasattr(records, "matrix"):
        raise InputError("give the records as they were read, and take a part afterwards", name)
    if isinstance(records, Inverted):
        return records
    if not isinstance(records, Stored) or not hasattr(records, "inverted"):
        raise foreign.refusal(records, "the records of a device", name)
    return records.inverted()


def flat(values: Complex[np.ndarray, "count"]) -> Flat:
    """The real parts, and then the imaginary ones."""
    return np.concatenate([values.real, values.imag])


def signal_of(found: Means, uniform: Flat) -> Signal:
    """Less the uniform means."""
    bias = np.zeros(len(uniform)) if found.bias is None else flat(found.bias)
    return Signal(flat(found.mean) - uniform, flat(found.error), bias)


def weighted_sum(products: Products, weights: Flat) -> Products:
    """One operator, whose real part is Σ weights · parts."""
    real, imaginary = weights.reshape(2, -1)
    return products.combined(sparse.csr_array((real - 1j * imaginary)[:, None]))


def uniform_means(products: Products, space: Space) -> Complex[np.ndarray, "count"]:
    """In the maximally mixed state only products of occupations have a mean."""
    counts = np.ravel(space.parameters.get("electrons", [])).tolist()
    means = np.zeros(products.count, complex)
    for group in products.normal_ordered().groups:
        codes, coefficients, owners = group.rows(group.diagonal)
        filled = codes[:, : group.length // 2] // 4
        probabilities = 1.0 if counts else 0.5 ** filled.shape[1]
        for spin, count in enumerate(counts):
            own = (filled % len(counts) == spin).sum(axis=1)
            probabilities *= special.comb(count, own) / special.comb(
                space.modes // len(counts), own
            )
        np.add.at(means, owners, coefficients * probabilities)
    return means
