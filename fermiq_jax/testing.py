"""A check for a state of your own: its weights, its draws and its moments must tell one story.

For any set S of 2r Majoranas, ⟨i^r γ_S⟩ is given by `majorana_moments`, by E_p[w Pf X_S] / λ_r, by
the mean of Pf X_S / λ_r over direct draws, and by the same mean over measurements.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.estimate import Estimate, with_error
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import FermiqWarning, InputError
from fermiq_jax.experiment.simulate import simulate_records
from fermiq_jax.observables.integrals.expectation import expectation
from fermiq_jax.observables.moments.greens_function import greens_function
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.kernels import minors
from fermiq_jax.states.state import State, covariance_from_moments, modes_of

__all__ = ["StateError", "check_state"]

_STRINGS_OF_AN_ORDER = 48
_FALSE_ALARMS = 1e-6
_POINTS = 8


class StateError(AssertionError):
    """The members of a state disagree. `members` names those that are wrong.

    Args:
        faults: What is wrong, by the name of the member.
    """

    def __init__(self, faults: dict[str, str]) -> None:
        super().__init__("; ".join(f"{member} is wrong: {why}" for member, why in faults.items()))
        self.members = tuple(faults)


def check_state(state: State, key: PRNGKeyArray | None = None, samples: int = 40_000) -> None:
    """Test that a state's weights, draws, measurements and moments agree with each other.

    It uses every method, inside the domain and in the pure space, and in the Slater space if the
    state has a fixed number of particles. A correct state fails less than once in 10⁶.

    Args:
        state: Any `fq.State`. A few modes give the sharpest test.
        key: The source of the draws. By default it is always the same.
        samples: The draws for each method. Faults below about 10 √(M / samples) go unseen.

    Raises:
        StateError: It names each member that is wrong, and gives a value that shows it.

    >>> class Forgetful(fq.Mixture):
    ...     def make_sampler(self):
    ...         return self.states[0].make_sampler()
    >>> parts = [fq.GaussianState.from_occupations([n]) for n in (0, 1)]
    >>> try:
    ...     fq.testing.check_state(Forgetful([0.5, 0.5], parts))
    ... except fq.testing.StateError as error:
    ...     print(error.members)
    ('make_sampler',)
    """
    key = jax.random.key(0) if key is None else key
    strings = _strings(modes_of(state))
    faults: dict[str, str] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FermiqWarning)
        with _blaming("majorana_moments", faults):
            moments = _moments(state, strings)
        if not faults:
            _check_draws(
                state, strings, moments, key, whole_number(samples, "samples", 1000), faults
            )
        if "majorana_moments" not in faults:
            _check_closed_forms(state, key, faults)
    if faults:
        raise StateError(faults)


@contextmanager
def _blaming(member: str, faults: dict[str, str]) -> Iterator[None]:
    """An error of any kind inside is that member's fault."""
    try:
        yield
    except Exception as error:
        kind = "" if isinstance(error, AssertionError) else f"it raised {type(error).__name__}: "
        faults.setdefault(member, kind + str(error).strip().partition("\n")[0])


def _strings(modes: int) -> list[Int[np.ndarray, "count size"]]:
    """Those of two Majoranas and of four, and for few modes of every order. Many are sampled."""
    rng = np.random.default_rng(0)
    found = []
    for order in range(1, (modes if modes <= 4 else 2) + 1):
        if math.comb(2 * modes, 2 * order) <= 2 * _STRINGS_OF_AN_ORDER:
            rows = np.array([*itertools.combinations(range(2 * modes), 2 * order)])
        else:
            # Products of occupations are where most states have their signal.
            own = rng.random((_STRINGS_OF_AN_ORDER, modes)).argsort()[:, :order]
            other = rng.random((_STRINGS_OF_AN_ORDER, 2 * modes)).argsort()[:, : 2 * order]
            rows = np.vstack([np.hstack([own, own + modes]), other])
        found.append(rows.astype(np.int32))
    return found


def _moments(state: State, strings: list[np.ndarray]) -> np.ndarray:
    values = [np.asarray(state.majorana_moments(rows)).real for rows in strings]
    for rows, found in zip(strings, values, strict=True):
        assert found.shape == (len(rows),), f"it gives shape {found.shape} for {len(rows)} strings"
        assert abs(found).max() < 1 + 1e-4, f"a moment has the size {abs(found).max():.3g}, above 1"
        swapped = np.asarray(state.majorana_moments(rows[:, [1, 0, *range(2, rows.shape[1])]])).real
        assert np.allclose(swapped, -found, atol=1e-4), "exchanging two indices must flip the sign"
    return np.concatenate([[1.0], *values])


def _sampled(
    key: PRNGKeyArray,
    space: Space,
    source: State | Stored,
    strings: list[np.ndarray],
    **options: Unchecked,
) -> Estimate:
    """The moments of the empty string and of the others, from one stream of draws."""

    def pfaffians(x: Array) -> Array:
        values = (minors(x, rows) / space.moment_factor(rows.shape[1] // 2) for rows in strings)
        return jnp.concatenate([jnp.ones(1), *values])

    return expectation(key, space, source, pfaffians, **options)


def _distance(
    found: Estimate, expected: np.ndarray, message: np.ndarray | float = 0.0
) -> np.ndarray:
    """In units of what chance allows."""
    allowed = -NormalDist().inv_cdf(_FALSE_ALARMS / 20 / expected.size)
    distance = abs(np.asarray(found.mean) - expected) / (
        allowed * np.hypot(found.error, message) + 1e-3
    )
    return np.where(np.isnan(distance), np.inf, distance)


def _check_draws(
    state: State,
    strings: list[np.ndarray],
    moments: np.ndarray,
    key: PRNGKeyArray,
    samples: int,
    faults: dict[str, str],
) -> None:
    """Three members answer the same question, so the one that differs is outvoted."""
    inside = PhaseSpace(state.modes)
    pure = PhaseSpace.pure(state.modes)
    trials = [("make_weigher", space, "importance") for space in (inside, pure)]
    trials += [("make_weigher", inside, "rejection")] * (state.modes <= 2)
    if state.has_direct_draws:
        trials += [("make_sampler", space, "direct") for space in (inside, pure)]
        trials += [("make_sampler", pure, "measurement")]
    found = {}
    for (member, space, method), own in zip(
        trials, jax.random.split(key, len(trials)), strict=True
    ):
        with _blaming(member, faults):
            if method == "measurement":
                estimate = _sampled(own, space, simulate_records(own, state, samples // 4), strings)
            else:
                estimate = _sampled(own, space, state, strings, samples=samples, method=method)
            found[member, f"{method} in {space}"] = estimate

    wrong = [trial for trial, estimate in found.items() if _distance(estimate, moments).max() > 1]
    pairs = itertools.combinations(found.values(), 2)
    unanimous = all(_distance(a, np.asarray(b.mean), b.error).max() <= 1 for a, b in pairs)
    outvoted = unanimous and len({member for member, _ in wrong}) > 1
    names = ["∫ Q", *(f"the moment of the Majoranas {row}" for s in strings for row in s.tolist())]
    for member, how in wrong:
        estimate = found[member, how]
        worst = _distance(estimate, moments).argmax()
        value = with_error(*(np.asarray(a)[worst] for a in (estimate.mean, estimate.error)))
        shown = f"{names[worst]} is {value} by {how}, and {moments[worst]:.4g} by majorana_moments"
        faults.setdefault("majorana_moments" if outvoted else member, shown)


def _check_closed_forms(state: State, key: PRNGKeyArray, faults: dict[str, str]) -> None:
    """The members that need no draws, against what `State` derives from the others."""
    with _blaming("covariance", faults):
        _require_close(state.covariance, covariance_from_moments(state), "majorana_moments")
    if state.modes <= limits.DENSITY_MODES:
        with _blaming("rdm_of_order", faults):
            _require_close(state.rdm_of_order(2), State.rdm_of_order(state, 2), "majorana_moments")
    if "make_weigher" in faults:
        return
    x = PhaseSpace(state.modes).sample(key, _POINTS)
    with _blaming("smooth_weight", faults):
        _require_close(state.weight(x), State.smooth_weight(state, x), "make_weigher")
    if "smooth_weight" not in faults:
        with _blaming("log_weight", faults):
            _require_close(jnp.exp(state.log_weight(x)), state.weight(x), "weight")
    if not faults:
        with _blaming("majorana_moments", faults):
            _check_slater_space(state, key)


def _check_slater_space(state: State, key: PRNGKeyArray) -> None:
    try:
        space = SlaterSpace.of_state(state)
    except InputError:
        return
    for method in ("importance", "direct"):
        found = greens_function(key, space, state, 10_000, method=method).covariance
        agrees = _distance(found, np.asarray(state.covariance)).max() <= 1
        assert agrees, f"by {method} in {space}, its high orders contradict its covariance"


def _require_close(found: Array, expected: Array, source: str) -> None:
    assert np.shape(found) == expected.shape, (
        f"its shape is {np.shape(found)}, not {expected.shape}"
    )
    gap = float(abs(found - expected).max())
    assert gap <= 1e-3 * max(float(abs(expected).max()), 1), (
        f"it differs from {source} by {gap:.3g}"
    )
