"""Measurement settings that were chosen, by hand or by a plan.

A plan also gives each setting t its weights c_t and its share s_t of the shots. One shot then has
the variance Σ_t Var(c_tᵀ f_t) / s_t, where the f_t are the observables that are diagonal in t.
"""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Complex, Float, Int

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import as_numpy
from fermiq_jax.common.arrays import ArrayLike
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.chosen.cover import Weights
from fermiq_jax.experiment.chosen.inverse import with_rare_outcomes
from fermiq_jax.experiment.chosen.layout import warnings_of_layout
from fermiq_jax.experiment.chosen.records import ChosenRecords
from fermiq_jax.experiment.designs import Design, apportioned
from fermiq_jax.experiment.device.layout import sector_of
from fermiq_jax.experiment.device.tally import Tally, WrongWidth
from fermiq_jax.experiment.ensembles.ensemble import ensemble_of
from fermiq_jax.experiment.ensembles.majorana import require_rotations
from fermiq_jax.experiment.ensembles.orbital import report_dropped
from fermiq_jax.experiment.features.outcomes import (
    checked_noise,
    observables_of_a_plan,
    outcomes_in,
)
from fermiq_jax.spaces.ci_layout import Electrons
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

# With so many shots, a setting's scatter gives an error bar even if most are dropped.
FEWEST_PLANNED_SHOTS = 30


class Expected(NamedTuple):
    """The standard error, and the size of the bias."""

    error: float
    bias: float

    @property
    def total(self) -> float:
        return math.hypot(*self)


class Plan(NamedTuple):
    """What a plan adds to its settings.

    Args:
        space: The sector that it was made for.
        weights: The c_t of each Hermitian part of its operators.
        shares: Each setting's part of the shots.
        method: What was optimised, in words.
        normal: The ⟨a† a⟩ of its guess, against which the layout of the shots is checked.
        expected: If it was made for a number of shots, the `.error` and the `.bias` to expect.
    """

    space: SlaterSpace
    weights: Weights
    shares: Float[np.ndarray, "settings"]
    method: str
    normal: Complex[np.ndarray, "m m"] | None = None
    expected: Expected | None = None


@dataclass(frozen=True, eq=False, repr=False)
class ChosenDesign(Design):
    """A `Design` whose settings are not random. Its records take the estimate of least variance.

    Args:
        ensemble, rotations, spin_order: As for `Design`.
        plan: The planned `.weights`, `.shares` and `.method`, or None.
        rounding: The last decimal place of settings that were given to a few.
    """

    plan: Plan | None = None
    rounding: float = 0.0

    def __repr__(self) -> str:
        how = "planned" if self.plan else "chosen"
        facts = f"{len(self):,} {how} settings, on {self.modes} qubits, {self.spin_order}"
        if self.plan and (expected := self.plan.expected):
            facts += f"; expect an error of {expected.error:.2g} and a bias of {expected.bias:.2g}"
        return f"Design({facts})"

    @property
    def shares(self) -> Float[np.ndarray, "settings"]:
        """Each setting's part of the shots: equal, unless they were planned."""
        return self.plan.shares if self.plan else super().shares

    def shots(self, total: int) -> Int[np.ndarray, "settings"]:
        """As for `Design`. A plan gives each setting at least 30, for its error bar."""
        return apportioned(total, self.shares, FEWEST_PLANNED_SHOTS if self.plan else 1)

    def variance(self, state: State, noise: float = 0.0) -> float:
        """Σ_t Var(c_tᵀ f_t) / share_t: the variance of one shot, summed over the planned operators.

        The shots that an error ε needs are this over ε².

        Args:
            state: Any state of the plan's sector.
            noise: The share of shots that follow the uniform distribution in the sector.

        Returns:
            The variance, with the planned weights. The shots' own covariances may lower it.

        Raises:
            InputError: If the design has no plan, or the state lies outside its sector.
        """
        return float((self._variances(state, noise).sum(axis=1) / self.shares).sum())

    def error(self, state: State, total: int, noise: float = 0.0) -> float:
        """The error bar to expect, in quadrature over the planned operators.

        Args:
            state, noise: As for `variance`.
            total: The shots that are kept, split as by `shots`.

        Returns:
            √(variance / total), with the room that an error bar leaves for rare outcomes. It leaves
            out the `bias` of that noise, and a warning gives that where it is the larger.
        """
        shots = self.shots(total)
        variance = (self._variances(state, noise) / shots[:, None]).sum(axis=0)
        plan = self._planned()
        observables = observables_of_a_plan(plan.space)
        error = math.sqrt(with_rare_outcomes(variance, observables, plan.weights, shots).sum())
        if noise and (bias := self.bias(state, noise)) > error:
            warn(
                f"the error bar will be {error:.3g}, but a noise of {noise:g} also biases the mean "
                f"by {bias:.3g}, which no number of shots removes"
            )
        return error

    def bias(self, state: State, noise: float) -> float:
        """noise · |⟨H⟩ − Tr H / d|: how far that noise moves the mean, in a sector of d states.

        Args:
            state, noise: As for `variance`.

        Returns:
            The size of the bias, in quadrature over the planned operators.

        Raises:
            InputError: As for `variance`.
        """
        plan = self._planned()
        means = outcomes_in(plan.space, state).means(self.rotations, plan.weights)
        return checked_noise(noise) * float(np.linalg.norm(means.sum(axis=0)))

    def _planned(self) -> Plan:
        if self.plan is None:
            raise InputError("this design was planned for no operator; use fq.experiment.plan")
        return self.plan

    def _variances(self, state: State, noise: float) -> Float[np.ndarray, "settings operators"]:
        plan = self._planned()
        outcomes = outcomes_in(plan.space, state)
        found = outcomes.covariances(self.rotations, plan.weights, checked_noise(noise))
        return np.maximum(found.diagonal(axis1=1, axis2=2), 0)

    def warnings_of_the_layout(self, tallies: list[Tally]) -> list[str]:
        # For bits that stand in the order of the modes already.
        if self.plan is None or self.plan.normal is None:
            return []
        return warnings_of_layout(self.plan.normal, self.rotations, tallies, self.spin_order)

    def for_modes(self, modes: int) -> "ChosenDesign":
        # Unitaries of one species rotate both spins alike, if there turn out to be two.
        if self.kind.species != 1 or modes != 2 * self.modes or self.plan:
            return self
        both = self.rotations.repeat(2, axis=1)
        merged = None if self.merged is None else self.merged.repeat(2, axis=0)
        return dataclasses.replace(self, ensemble="spin-orbitals", rotations=both, merged=merged)

    def _records(self, data: Unchecked, first_qubit: str, electrons: Electrons) -> ChosenRecords:
        # The data are read twice if their width shows two spins.
        data = list(data) if isinstance(data, Iterator) else data
        if electrons is None and self.plan:
            electrons = self.plan.space.electrons
        both = self.for_modes(2 * self.modes)
        design = both if np.size(electrons) == 2 else self  # type: ignore[arg-type]
        try:
            tallies = design._tallies(data, first_qubit, electrons)  # noqa: SLF001
        except WrongWidth:
            if design is both or electrons is not None:
                raise
            design = both
            tallies = design._tallies(data, first_qubit, electrons)  # noqa: SLF001
        for message in design.warnings_of_the_layout(tallies):
            warn(message)
        return design.with_shots(tallies, electrons)

    def _planned_weights(self, space: Space) -> Weights | None:
        return self.plan.weights if self.plan and self.plan.space == space else None

    def with_shots(self, tallies: list[Tally], electrons: Electrons) -> ChosenRecords:
        if self.kind.species and electrons is None:
            electrons = sector_of(tallies, self.kind.species).electrons
        records = ChosenRecords(self, tallies, self.kind.space(self.modes, electrons))
        if self.kind.species:
            report_dropped(records.dropped, len(records), cast(SlaterSpace, records.space))
        return records


def fixed(
    unitaries: ArrayLike | None = None,
    rotations: ArrayLike | None = None,
    spin_order: str | None = None,
) -> ChosenDesign:
    """A design of settings that you chose.

    Args:
        unitaries: Orbital rotations, after which b_j is the occupation of a′_j = Σ u_ji a_i. They
            are (T, 2, L, L) for up and down, or (T, L, L). Those rotate both spins alike if
            `spin_order` is given or the data have 2L bits, and else they rotate one species.
        rotations: Or orthogonal O, (T, 2M, 2M), after which the modes of γ′ = Oγ are measured.
        spin_order: How the qubits hold the modes: "interleaved" by default, or "blocked" with all
            the up modes first. Modes, operators and results are interleaved in either case.

    Returns:
        The design.

    Raises:
        InputError: If a matrix is not unitary or orthogonal, or there are over 2,000.

    Two settings give the energy of one particle on two sites:

    >>> bond = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    >>> design = fq.experiment.fixed(unitaries=[np.eye(2), bond])
    >>> records = design.records([{"10": 510, "01": 490}, {"10": 900, "01": 100}], "left")
    >>> hopping = fq.QuadraticHamiltonian(np.array([[0, -1], [-1, 0]]))
    >>> print(fq.estimate.energy(key, records.space, records, hopping))
    -0.800(19)
    """
    if (unitaries is None) == (rotations is None):
        raise InputError("give either unitaries or rotations")
    name = "unitaries" if rotations is None else "rotations"
    settings = as_numpy(unitaries if rotations is None else rotations, name)
    settings = settings[None] if settings.ndim == 2 else settings
    shape = settings.shape
    valid = settings.ndim in (3, 4) and settings.size and shape[-1] == shape[-2]
    if rotations is None:
        valid = valid and shape[1:-2] in ((), (1,), (2,))
    else:
        valid = valid and settings.ndim == 3 and shape[-1] % 2 == 0
    if not valid:
        forms = "(T, L, L) or (T, 2, L, L)" if rotations is None else "(T, 2M, 2M)"
        raise InputError(f"{name} must have shape {forms}, not {shape}", name)
    limits.require(len(settings), limits.CHOSEN_SETTINGS, "the number of chosen settings", name)
    limits.require(shape[-1], limits.MODES, f"the size of the {name}", name)
    if rotations is None:
        settings = settings.reshape(len(settings), -1, *shape[-2:]).astype(complex)
        if spin_order is not None and len(shape) == 3:
            settings = settings.repeat(2, axis=1)
    require_rotations(settings, 0)
    ensemble = ensemble_of(settings.shape)
    settings = ensemble.matrices_on_host(settings if rotations is None else settings.real)
    order = spin_order or "interleaved"
    return ChosenDesign(ensemble.name, _polished(settings), order, None, _rounding(settings))


def _rounding(u: np.ndarray) -> float:
    """The last place of matrices that were typed to six decimals or fewer, or else 0."""
    excess = float(abs(u.conj().mT @ u - np.eye(u.shape[-1])).max())
    if excess < 1e-12:
        return 0.0
    typed = (10.0**-places for places in (4, 5, 6) if abs(u.round(places) - u).max() < 1e-12)
    return next(typed, excess if excess > 1e-6 else 0.0)


def _polished(u: np.ndarray) -> np.ndarray:
    """The nearest unitaries, by Newton's iteration. It keeps the zeros of a matrix of blocks."""
    for _ in range(3):
        excess = u.conj().mT @ u - np.eye(u.shape[-1])
        if abs(excess).max() > 1e-14:
            u = u - u @ excess / 2
    return u
