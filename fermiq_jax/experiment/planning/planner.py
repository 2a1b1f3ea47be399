"""From operators and a guess of the state to the settings and shots of least variance.

The variance of one shot is Σ_t Var(c_tᵀ f_t) / s_t, for weights c_t and shares s_t of the shots. It
is lowered by a descent on the rotations, and on the bases of the double factorisation (Huggins and
others, arXiv:1907.13117) or of a lattice's bonds. The best of those is kept.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import cast

import numpy as np
from jaxtyping import PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import ArrayLike, on_host
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, report_progress, under_key
from fermiq_jax.experiment.chosen.design import FEWEST_PLANNED_SHOTS, ChosenDesign, Plan
from fermiq_jax.experiment.device.gates import count_entangling
from fermiq_jax.experiment.device.tally import qubits_of
from fermiq_jax.experiment.ensembles.ensemble import ensemble_of
from fermiq_jax.experiment.features.outcomes import (
    DeterminantOutcomes,
    Outcomes,
    VectorOutcomes,
    checked_noise,
    is_projector,
)
from fermiq_jax.experiment.planning.bases import Bases, factorisations
from fermiq_jax.experiment.planning.descent import Coordinates, Progress, descend
from fermiq_jax.experiment.planning.gate_noise import Budget
from fermiq_jax.experiment.planning.wanted import Wanted, filled_levels, is_hamiltonian, products_of
from fermiq_jax.experiment.planning.weights import Candidate, best_weights
from fermiq_jax.kernels.tile import key_words
from fermiq_jax.operators.parsing import as_list
from fermiq_jax.operators.products import check_spins, known
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.slater.in_sector import determinant_vector
from fermiq_jax.states.state import State, admit, modes_of

_MOST_ROTATED_ORBITALS = 8
# A plan that expects no noise at all leans on cancellations that any error of the guess undoes.
_LEAST_NOISE = 2e-4
_MOST_GUESSED_VECTORS = 32
_MOST_GUESSED_NUMBERS = 2**20
_HANDICAP = 1.25
_STEPS = (20, 300)
# The operations of a whole descent, for each orbital beyond five.
_WORK = (1e12, 4e12, 7e12)


def plan(
    key: PRNGKeyArray,
    hamiltonian: Unchecked,
    electrons: int | Sequence[int],
    settings: int | None = None,
    guess: State | None = None,
    noise: float = 0.01,
    spin_order: str = "interleaved",
    *,
    modes: int | None = None,
    progress: Progress | None = None,
    gate_error: float = 0.0,
    shots: int | None = None,
    mitigation: str | None = None,
    after: ArrayLike | None = None,
) -> ChosenDesign:
    """The orbital rotations, weights and shares of the shots that give the least error.

    Up to 8 orbitals it descends on the rotations. Up to 20, it keeps the bases of the double
    factorisation or of a lattice's bonds. `design.plan.method` says which. Given `shots`, it lowers
    bias² + variance, with each setting charged for its gates; and else the variance alone. A wrong
    guess or a wrong noise costs shots, and never biases the estimate.

    Args:
        key: A JAX random key. The same key gives the same plan.
        hamiltonian: A Hamiltonian, or an operator of one and two bodies in a form that
            `fq.estimate.correlation` takes. For a list, the sum of their variances is lowered.
        electrons: (up, down), or one number if all the modes are one species.
        settings: The most settings to use. By default it is half again as many as are needed.
        guess: A state like the one that will be measured. By default it is the Hartree-Fock state
            of the first Hamiltonian, or infinite temperature if there is none.
        noise: The share of the kept shots that you expect to be uniform in the sector.
        spin_order: How the qubits hold the modes: "interleaved", or "blocked" with all up first.
        modes: M, if neither a Hamiltonian nor a guess shows it.
        progress: It is called with the steps done and the steps in all.
        gate_error: The error of one gate of two qubits. `measured_noise` finds it, and `noise`.
        shots: Those of the whole experiment, with any twins and folds.
        mitigation: "trained", "extrapolated" or "both", if the records will be. That leaves less
            bias, and adds variance.
        after: The preparation's last rotation, as for `Design.after`. Every setting then costs
            the same gates, which count as part of `noise`.

    Returns:
        A design. `design.shots(total)` splits the shots, and `design.variance(state)` judges it.
        Given `shots`, `design.plan.expected` holds the error and the bias to expect.

    Raises:
        InputError: If the settings are too few, with how many would do; or beyond 20 orbitals.

    >>> dimer = fq.models.hubbard(2, interaction=4.0)
    >>> design = fq.experiment.plan(key, dimer, (1, 1), settings=2)
    >>> len(design), int(design.shots(1000).sum())
    (2, 1000)
    """
    noise = checked_noise(noise)
    most = None if settings is None else whole_number(settings, "settings")
    limits.require(most or 1, limits.CHOSEN_SETTINGS, "the number of settings", "settings")
    budget = Budget.checked(shots, gate_error, mitigation)
    operators = as_list(hamiltonian)[0]
    space = SlaterSpace.on_modes(_modes(operators, guess, modes), electrons)
    qubits_of(space.modes, spin_order)
    limits.require(space.orbitals, limits.PLANNED_ORBITALS, "the number of orbitals to plan for")
    limits.require(len(operators), limits.PLANNED_OPERATORS, "the number of operators to plan for")
    rng = np.random.default_rng(np.asarray(key_words(key)))
    with on_host():
        products = products_of(operators, space.modes)
        check_spins(space, lambda: products)
        wanted = Wanted(space, products)
        has_energy = is_hamiltonian(operators[0])
        outcomes, doubted, normal = _guessed(wanted, guess, noise, has_energy)

        def design_of(candidate: Candidate, method: str) -> ChosenDesign:
            found = Plan(space, candidate.weights, candidate.shares, method, normal)
            kind = ensemble_of(candidate.settings.shape)
            return ChosenDesign(kind.name, candidate.settings + 0j, spin_order, found)

        found = _candidates(wanted, outcomes, doubted, most, budget, rng, progress or _log)
        best = design_of(*min(found, key=lambda pair: pair[0].variance))
        if budget is not None:
            budget = budget._replace(gate_error=0.0) if after is not None else budget
            best = _of_least_error(
                [(c, design_of(c, how)) for c, how in found], budget, outcomes, noise
            )
    return best if after is None else best.after(after)


def _of_least_error(
    found: list[tuple[Candidate, ChosenDesign]], budget: Budget, guess: Outcomes, noise: float
) -> ChosenDesign:
    """The model of the gates is rough, so a design with more of them must win clearly."""
    expected = [budget.expected(*pair, guess, noise) for pair in found]
    gates = [
        sum(share * count_entangling(design.gates(t)) for t, share in enumerate(design.shares))
        for _, design in found
    ]
    handicaps = np.where(np.array(gates) > min(gates), _HANDICAP, 1) if budget.gate_error else 1
    place = int(np.argmin(handicaps * np.array([own.total for own in expected])))
    design = found[place][1]
    assert design.plan is not None
    return dataclasses.replace(design, plan=design.plan._replace(expected=expected[place]))


def _modes(operators: Sequence[Unchecked], guess: State | None, modes: int | None) -> int:
    known = [operator.modes for operator in operators if is_hamiltonian(operator)]
    known += [] if guess is None else [modes_of(guess)]
    known += [] if modes is None else [whole_number(modes, "modes")]
    if not known:
        raise InputError("these operators do not show the number of modes; give modes, or a guess")
    if len(set(known)) > 1:
        raise InputError(
            f"the operators and the guess have {sorted(set(known))} modes; make them equal"
        )
    return known[0]


def _guessed(
    wanted: Wanted, guess: State | None, noise: float, has_energy: bool
) -> tuple[Outcomes, float, np.ndarray | None]:
    """The outcomes to plan on, the noise to plan for, and the ⟨a† a⟩ to expect if any."""
    space = wanted.space
    first = wanted.tensors[0]
    noise = max(noise, _LEAST_NOISE)
    if guess is None:
        normal = first.mean_field(space)
        expected = normal if has_energy else None
        noise = noise if has_energy else 1.0
    else:
        with under_key("guess"):
            inside = admit(space, guess)
        normal = expected = known(guess.normal).astype(complex)
        if _fits_as_a_vector(space) and not is_projector(normal):
            vectors = inside.ci_vectors()
            weights = (abs(vectors) ** 2).sum(axis=(1, 2))
            count = np.clip(_MOST_GUESSED_NUMBERS // space.states, 1, _MOST_GUESSED_VECTORS)
            heaviest = np.argsort(-weights)[:count]
            rest = 1 - weights[heaviest].sum() / weights.sum()
            kept = vectors[heaviest] / np.linalg.norm(vectors[heaviest])
            return VectorOutcomes(space, kept), min(noise + rest, 1), expected
        normal = filled_levels(-normal.T, space)
    if has_energy:
        # A determinant is no eigenstate. It is mixed with as much noise as has its variance.
        noise = max(noise, min(first.variance_in(normal) / wanted.variances[0], 0.5))
    if space.orbitals > _MOST_ROTATED_ORBITALS:
        return DeterminantOutcomes(space, normal), noise, expected
    return VectorOutcomes(space, determinant_vector(space, normal)), noise, expected


def _fits_as_a_vector(space: SlaterSpace) -> bool:
    strings = max(math.comb(space.orbitals, count) for count in space.counts)
    return space.states <= _MOST_GUESSED_NUMBERS and strings <= limits.ROTATED_STRINGS


def _candidates(
    wanted: Wanted,
    guess: Outcomes,
    noise: float,
    most: int | None,
    budget: Budget | None,
    rng: np.random.Generator,
    progress: Progress,
) -> list[tuple[Candidate, str]]:
    """The bases that cover by construction, and the descent, each with its least variance."""
    options, coordinates, needed = _ways_to_cover(wanted)
    if budget is not None:
        if budget.most_settings < needed:
            fewest = needed * budget.runs * FEWEST_PLANNED_SHOTS
            problem = f"each of {needed} settings needs {FEWEST_PLANNED_SHOTS} shots in each run"
            raise InputError(f"{problem}; take {fewest:,} shots or more", "shots")
        if budget.most_settings < (most or _usual_count(options, coordinates)):
            most = budget.most_settings
    if most is not None and most < needed:
        problem = f"{most} settings cannot cover these operators"
        raise InputError(f"{problem}; {needed} would do, and more lower the variance", "settings")
    found = []
    if coordinates and (most or math.inf) >= coordinates.fewest:
        count = min(most or 3 * coordinates.fewest // 2, _most_rotated(wanted))
        count = max(count, coordinates.fewest)
        start = _start(coordinates, options[-1], count, rng)
        work = _WORK[max(wanted.space.orbitals - 6, 0)]
        steps = int(np.clip(work / coordinates.work(count), *_STEPS))
        u, shares = descend(coordinates, start, cast(VectorOutcomes, guess), noise, steps, progress)
        candidate = best_weights(wanted, u + 0j, guess, noise, None, shares, rounds=3)
        found.append((candidate, "the rotations, weights and shots were optimised"))
    usable = [bases for bases in options if len(bases.settings) <= (most or math.inf)]
    for done, bases in enumerate(usable):
        u = np.array(bases.settings)
        small = coordinates and len(u) * wanted.observables.size <= limits.DENSE_FEATURES // 3
        candidate = best_weights(
            wanted, u, guess, noise, None if small else bases.two_body_weights()
        )
        is_correlated = isinstance(guess, VectorOutcomes)
        if candidate and is_correlated and not coordinates and _can_be_solved(wanted, len(u)):
            # Terms of two bodies may move between the bases too, which takes a few long rounds.
            free = best_weights(wanted, u, guess, noise, None, candidate.shares, rounds=3)
            candidate = min(free or candidate, candidate, key=lambda own: own.variance)
        kept = "the bases of the factorisation" if bases is options[0] else "the bases of the bonds"
        guessed = "" if is_correlated else " on a mean field"
        found.append((candidate, f"{kept} were kept, and the weights and shots optimised{guessed}"))
        if not coordinates:
            progress(done + 1, len(usable))
    covering = [(candidate, method) for candidate, method in found if candidate]
    if not covering:
        if len(usable) == len(options):
            raise InputError(
                "no weights were found that cover these operators to rounding; "
                "plan for them one at a time, or use a random design"
            )
        more = max(len(options[0].settings), (most or needed) + 2)
        raise InputError(
            f"no {most} settings were found that cover to rounding; {more} would do", "settings"
        )
    return covering


def _can_be_solved(wanted: Wanted, settings: int) -> bool:
    observables = wanted.observables
    return settings * max(map(observables.size_of, observables.blocks)) <= limits.DENSE_FEATURES


def _usual_count(options: list[Bases], coordinates: Coordinates | None) -> int:
    most = max(len(bases.settings) for bases in options)
    return max(most, 3 * coordinates.fewest // 2 if coordinates else 0)


def _ways_to_cover(wanted: Wanted) -> tuple[list[Bases], Coordinates | None, int]:
    """The bases that cover by construction, those of a descent, and the fewest settings of all."""
    options = factorisations(wanted)
    needed = min(len(bases.settings) for bases in options)
    limits.require(needed, limits.CHOSEN_SETTINGS, "the number of settings for these operators")
    options = [bases for bases in options if len(bases.settings) <= limits.CHOSEN_SETTINGS]
    if wanted.space.orbitals > _MOST_ROTATED_ORBITALS:
        return options, None, needed
    coordinates = Coordinates(wanted, real=True)
    coordinates = coordinates if coordinates.suffice else Coordinates(wanted, real=False)
    return options, coordinates, min(needed, coordinates.fewest)


def _most_rotated(wanted: Wanted) -> int:
    """Beyond so many settings the normal equations would take over a gigabyte."""
    return 10_000 // wanted.observables.size


def _start(
    coordinates: Coordinates, bases: Bases, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The largest bases of the factorisation and then random ones, each rotated a little."""
    u = coordinates.random(rng, count)
    usable = [
        own
        for own in bases.settings[-1:] + bases.settings[:-1]
        if not (coordinates.real and own.imag.any())
    ]
    for index, own in enumerate(usable[:count]):
        u[index] = own.real if coordinates.real else own
    return coordinates.rotated(u, 0.03 * rng.normal(size=u.shape))


def _log(done: int, steps: int) -> None:
    report_progress(f"planning, step {done} of {steps}")
