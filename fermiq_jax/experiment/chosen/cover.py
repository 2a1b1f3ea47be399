"""Whether an operator h is estimable from some settings, and the weights that estimate it.

Setting t measures the diagonal observables A_t, and h is estimable ("covered") if there are weights
with Σ_t A_tᵀ c_t = h. Each irreducible block is solved by itself, from K c = A h with K = A Aᵀ. A
few random settings then show what is left of h, since an operator that vanishes in those vanishes
everywhere.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from fermiq_jax.common import limits
from fermiq_jax.errors import report_progress
from fermiq_jax.experiment.features.features import Block, Components, DiagonalObservables

# Of an operator's norm. It lets pass the rounding of couplings that were given in float32.
COVER_TOLERANCE = 1e-6
_RANK_TOLERANCE = 1e-11
_RIDGE = 1e-13
_PROBES = 3
_MOST_PEELED = 12
_ITERATIONS = (500, 3000)

# One column for each Hermitian operator.
Weights = Float[np.ndarray, "settings observables operators"]


class Target(NamedTuple):
    """Operators as the cover sees them: their real parts, and then their imaginary parts."""

    constants: Float[np.ndarray, "operators"]
    diagonals: Weights
    probed: Weights
    rounding: Float[np.ndarray, "operators"]


class Span:
    """One block of a few settings, whose K is held whole."""

    is_unfinished = False

    def __init__(
        self,
        observables: DiagonalObservables,
        block: Block,
        settings: np.ndarray,
        probes: np.ndarray,
    ) -> None:
        self.observables = observables
        self.block = block
        self.settings = settings
        self.probes = probes

    def _kernel(self, left: np.ndarray) -> Float[np.ndarray, "left all"]:
        size = self.observables.size_of(self.block)
        found = np.empty((len(left), size, len(self.settings), size))
        for rows, setting in zip(found, left, strict=True):
            rows[:] = self.observables.kernel(self.block, setting, self.settings).swapaxes(0, 1)
        return found.reshape(len(left) * size, -1)

    @functools.cached_property
    def gram(self) -> Float[np.ndarray, "all all"]:
        return self._kernel(self.settings)

    @functools.cached_property
    def _probe_kernel(self) -> Float[np.ndarray, "probed all"]:
        return self._kernel(self.probes)

    @functools.cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        """K = Q R Rᵀ Qᵀ, by way of Cholesky's factor with pivoting."""
        lower, pivots, rank, _ = linalg.lapack.dpstrf(self.gram, _RANK_TOLERANCE, lower=True)
        return linalg.qr(np.tril(lower[:, :rank])[np.argsort(pivots)], mode="economic")

    @property
    def basis(self) -> Float[np.ndarray, "settings observables rank"]:
        """Q. The means of the diagonal observables lie in its range, and c is free outside that."""
        return self._factors[0].reshape(len(self.settings), -1, self._factors[0].shape[1])

    def apply(self, c: Weights, at_probes: bool = False) -> Weights:
        """The diagonals of Σ A_tᵀ c_t."""
        kernel = self._probe_kernel if at_probes else self.gram
        return (kernel @ c.reshape(-1, c.shape[-1])).reshape(-1, *c.shape[1:])

    def solve(self, diagonals: Weights, shots: np.ndarray) -> Weights:
        """Each term in its own setting if it has one, or else the best for uniform outcomes."""
        c, left = self._peeled(diagonals, shots)
        if left.any():
            q, r = self._factors
            along = q.T @ diagonals[..., left].reshape(len(q), -1)
            along = linalg.solve_triangular(r, linalg.solve_triangular(r, along), trans="T")
            if np.ptp(shots):
                weighted = q * np.repeat(shots / shots.max(), c.shape[1])[:, None]
                along = linalg.solve(q.T @ weighted, along, assume_a="pos")
                q = weighted
            c[..., left] = (q @ along).reshape(*c.shape[:2], -1)
        return c

    def _peeled(self, diagonals: Weights, shots: np.ndarray) -> tuple[Weights, np.ndarray]:
        """The setting that sees most of an operator takes all that it sees, and so on.

        Beside the weights stands which operators this did not finish.
        """
        c = np.zeros_like(diagonals)
        rest = diagonals
        squares = first = (rest**2).sum(axis=1)
        small = 1e-4 * COVER_TOLERANCE**2 * first.max(axis=0)
        preference = 1 + 1e-6 * shots[:, None] / shots.max()
        for _ in range(len(c) * (len(c) <= _MOST_PEELED)):
            if (squares <= small).all():
                break
            step = (
                rest
                * (np.arange(len(c))[:, None] == (squares * preference).argmax(axis=0))[:, None]
            )
            c += step
            rest = rest - self.apply(step)
            squares = (rest**2).sum(axis=1)
        return c, (squares > small).any(axis=0)


class IteratedSpan(Span):
    """One block of many settings. K is only applied, as a rotation of a two-body tensor."""

    def __init__(
        self,
        observables: DiagonalObservables,
        block: Block,
        settings: np.ndarray,
        probes: np.ndarray,
    ) -> None:
        super().__init__(observables, block, settings, probes)
        self.join, self.part = observables.as_tensors(block, settings)
        self.probe = observables.as_tensors(block, probes)[1]

    def apply(self, c: Weights, at_probes: bool = False) -> Weights:
        part = self.probe if at_probes else self.part
        return np.stack([part(self.join(own)) for own in np.moveaxis(c, -1, 0)], axis=-1)

    def solve(self, diagonals: Weights, shots: np.ndarray) -> Weights:
        what = "with so many settings and modes, the number of operators of one estimate"
        limits.require(diagonals.shape[-1], limits.ITERATED_OPERATORS, what)
        # Very unequal shots would slow the iteration more than they lower the variance.
        roots = np.sqrt(np.maximum(shots / shots.max(), 0.03))[:, None]
        shape = diagonals.shape[:2]

        def product(flat: np.ndarray) -> np.ndarray:
            return (roots * self.part(self.join(roots * flat.reshape(shape)))).ravel()

        operator = LinearOperator((shape[0] * shape[1],) * 2, product, dtype=float)
        sets = self.observables.uncoupled(self.block, self.settings)
        can_factor = len(roots) * max(sums.shape[1] for sums in sets) <= limits.FACTORED_FEATURES
        c = np.zeros_like(diagonals)
        for column, own in enumerate(np.moveaxis(diagonals, -1, 0)):
            report_progress(f"solving for the weights of {own.size:,} diagonal observables")
            most = _ITERATIONS[0] if can_factor else _ITERATIONS[1]
            found, unfinished = cg(operator, (roots * own).ravel(), rtol=1e-10, maxiter=most)
            if unfinished and can_factor:
                return np.sum([self._factored(diagonals, roots, sums) for sums in sets], axis=0)
            self.is_unfinished |= bool(unfinished)
            c[..., column] = roots * found.reshape(shape)
        return c

    def _factored(self, diagonals: Weights, roots: np.ndarray, sums: np.ndarray) -> Weights:
        """For settings so alike that the iteration stalls, as a molecule's own bases are."""
        wanted = roots[..., None] * (sums.T @ diagonals)
        if np.linalg.norm(wanted) <= 1e-12 * np.linalg.norm(diagonals):
            return np.zeros_like(diagonals)
        report_progress(f"factoring the overlaps of {wanted[..., 0].size:,} diagonal observables")
        gram = np.zeros(wanted.shape[:2] * 2)
        for t, setting in enumerate(self.settings):
            kernel = self.observables.kernel(self.block, setting, self.settings[t:])
            gram[t, :, t:] = (roots[t] * roots[t:, None] * (sums.T @ kernel @ sums)).swapaxes(0, 1)
        gram = gram.reshape(wanted[..., 0].size, -1)
        gram[np.diag_indices(len(gram))] += _RIDGE * len(roots)
        factor = linalg.cho_factor(gram.T, lower=True, overwrite_a=True, check_finite=False)
        c = np.zeros_like(diagonals)
        # Each pass takes out more of what the ridge left.
        for _ in range(8):
            left = roots[..., None] * (sums.T @ (diagonals - self.apply(c)))
            step = linalg.cho_solve(factor, left.reshape(len(gram), -1), check_finite=False)
            c += roots[..., None] * (sums @ step.reshape(left.shape))
        return c


class Cover:
    """The spans of some settings. Each is made when it is first needed."""

    def __init__(
        self, space_features: DiagonalObservables, settings: np.ndarray, rounding: float = 0.0
    ) -> None:
        # Settings that were typed to a few decimals cover an operator only to about as many.
        self.rounding = rounding
        self.tolerance = max(COVER_TOLERANCE, 10 * rounding)
        self.settings = settings if settings.imag.any() else settings.real
        self.probes = space_features.random_settings(np.random.default_rng(0), _PROBES)
        self._spans: dict[Block, Span] = {}

    def span(self, observables: DiagonalObservables, block: Block) -> Span:
        if block not in self._spans:
            dense = len(self.settings) * observables.size_of(block) <= limits.DENSE_FEATURES
            kind = Span if dense else IteratedSpan
            self._spans[block] = kind(observables, block, self.settings, self.probes)
        return self._spans[block]

    @property
    def is_unfinished(self) -> bool:
        """Whether an iteration stalled, so that an operator may be estimable and not seem so."""
        return any(span.is_unfinished for span in self._spans.values())

    def target(
        self, observables: DiagonalObservables, parts: list[Components], count: int
    ) -> Target:
        """Of `count` operators."""
        constants, seen = observables.diagonal(self.settings, parts, count)
        probed = observables.diagonal(self.probes, parts, count)[1]
        sizes = sum(
            (abs(part.coefficients).sum(axis=0) for part in parts if any(part.block)),
            np.zeros(count),
        )
        split = (np.concatenate([a.real, a.imag], axis=-1) for a in (constants, seen, probed))
        found = Target(next(split), next(split), next(split), np.tile(1e-13 * sizes, 2))
        for place in observables.places.values():
            own = found.diagonals[:, place]
            own *= abs(own).max(axis=(0, 1)) > found.rounding
        return found

    def apply(
        self, observables: DiagonalObservables, c: Weights, at_probes: bool = False
    ) -> Weights:
        """The diagonals of Σ A_tᵀ c_t, in the settings or in the probes."""
        found = np.zeros((len(self.probes if at_probes else c), *c.shape[1:]))
        for block, place in observables.places.items():
            if (used := c[:, place].any(axis=(0, 1))).any():
                found[:, place, used] = self.span(observables, block).apply(
                    c[:, place, used], at_probes
                )
        return found

    def solve(
        self, observables: DiagonalObservables, diagonals: Weights, shots: np.ndarray
    ) -> Weights:
        """Weights for the part of each operator that is estimable."""
        c = np.zeros_like(diagonals)
        for block, place in observables.places.items():
            if (used := diagonals[:, place].any(axis=(0, 1))).any():
                c[:, place, used] = self.span(observables, block).solve(
                    diagonals[:, place, used], shots
                )
        return c

    def covers(
        self, observables: DiagonalObservables, target: Target, c: Weights
    ) -> Bool[np.ndarray, "operators"]:
        """Whether these weights give each operator."""
        missing = _norms(observables, target.probed - self.apply(observables, c, at_probes=True))
        # The two parts of a complex operator share one norm.
        whole = np.tile(np.hypot(*np.split(_norms(observables, target.probed), 2)), 2)
        return missing <= self.tolerance * whole + 10 * target.rounding

    def leeway(
        self, observables: DiagonalObservables, target: Target
    ) -> Float[np.ndarray, "operators"]:
        """The error that the rounding of the settings may leave in each mean."""
        return 10 * self.rounding * _norms(observables, target.probed)


def _norms(observables: DiagonalObservables, probed: Weights) -> Float[np.ndarray, "operators"]:
    """The standard deviation of each operator at infinite temperature, as the probes show it."""
    return np.sqrt(observables.inverse_eigenvalues() @ (probed**2).sum(axis=0) / _PROBES)
