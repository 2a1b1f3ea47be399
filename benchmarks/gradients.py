"""An estimate with its gradient in all the parameters of its state, beside the value alone."""

import functools
import itertools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import fermiq_jax as fq
from benchmarks import plain_jax
from benchmarks.harness import Effort, Row, agrees, chain_covariance, timed
from benchmarks.throughput import precisions

# From the state's parameters, a key and a number of draws, to one mean.
Mean = Callable[[Array, PRNGKeyArray, int], Array]
# So many gradients give their own variance to a few percent, when it is summed over the entries.
_REPEATS = 12


class Timed:
    """One compiled function of (parameters, key), with the time and result of each call."""

    def __init__(self, mean: Mean, parameters: Array, draws: int) -> None:
        jax.clear_caches()
        function = jax.jit(lambda parameters, key: mean(parameters, key, draws))
        self.compiling, self.compiled = timed(
            lambda: function.lower(parameters, jax.random.key(0)).compile()
        )
        self.parameters = parameters
        self.seconds: list[float] = []
        self.results: list[np.ndarray] = []
        self.call(jax.random.key(0))

    def call(self, key: PRNGKeyArray) -> tuple[float, np.ndarray]:
        return timed(
            lambda: jax.tree.leaves(jax.device_get(self.compiled(self.parameters, key)))[-1]
        )

    def repeat(self, key: PRNGKeyArray) -> None:
        seconds, result = self.call(key)
        self.seconds.append(seconds)
        self.results.append(result)

    @property
    def variance(self) -> np.ndarray:
        return np.var(self.results, axis=0, ddof=1)

    def time_to_error(self, job: str, code: str) -> Row:
        """The seconds after which the errors, summed in squares over the entries, are 0.01."""
        return Row(job, code, [s * float(self.variance.sum()) / 0.01**2 for s in self.seconds], "s")


def _beside_the_value(
    job: str, mean: Mean, parameters: Array, draws: int, most: int, *others: Timed
) -> tuple[Timed, list[Row]]:
    value = Timed(mean, parameters, draws)
    gradient = Timed(jax.value_and_grad(mean), parameters, draws)
    for index, key in enumerate(jax.random.split(jax.random.key(0), _REPEATS)):
        for code in (value, gradient):
            code.repeat(key)
        for other in others:
            other.repeat(jax.random.key(index + 1))
    alone = Row(job, "value", value.seconds, "s", value.compiling)
    slope = Row(job, "gradient", gradient.seconds, "s", gradient.compiling)
    compiling = Row(job, "compiling the gradient", [gradient.compiling], "s")
    compiling.beside(Row(job, "compiling the value", [value.compiling]), "≤ 2.5")
    return gradient, [alone, slope.beside(alone, f"≤ {most}"), compiling]


def _is_right(gradient: Timed, expected: np.ndarray, variance: np.ndarray | float = 0.0) -> bool:
    """Along the expected gradient, where a wrong factor or sign would show most."""
    along = np.sum(np.array(gradient.results) * expected, axis=tuple(range(1, expected.ndim + 1)))
    noise = np.sum(variance)
    error = np.sqrt(along.var(ddof=1) / len(along) + 4 * np.sum(variance * expected**2))
    return agrees(along.mean(), error, np.sum(expected**2) - noise, 4 * (len(along) - 1))


def _of_a_gaussian_state(name: str, modes: int, job: str, effort: Effort) -> list[Row]:
    space = fq.PhaseSpace(modes)
    hamiltonian = fq.models.kitaev(modes, pairing=0.5, mu=1.0)
    covariance = jnp.asarray(chain_covariance(modes))

    def ours(covariance: Array, key: PRNGKeyArray, draws: int) -> Array:
        state = fq.GaussianState(covariance)
        if name == "energy":
            return fq.estimate.energy(key, space, state, hamiltonian, draws).mean
        return fq.estimate.relative_entropy(key, space, state, draws).mean

    plain = functools.partial(plain_jax.weighted_mean, hamiltonian if name == "energy" else None)
    draws = max(int(effort.seconds * 1e7 / modes**2.3), 512)
    theirs = Timed(jax.value_and_grad(plain), covariance, max(draws // 40, 64))
    gradient, rows = _beside_the_value(job, ours, covariance, draws, 4, theirs)
    rows[1].correct = _is_right(gradient, np.mean(theirs.results, 0), theirs.variance / _REPEATS)
    waiting = gradient.time_to_error(job, "gradient, to an error")
    return [*rows, theirs.time_to_error(job, "plain JAX, to an error").beside(waiting, "≥ 5")]


def gradients(effort: Effort) -> Iterator[Row]:
    """Of Gaussian states, in their covariance matrices."""
    for modes in (3,) if effort.quick else (3, 8, 32):
        for name in ("energy",) if effort.quick else ("energy", "entropy"):
            for precision in precisions(effort):
                with jax.enable_x64(precision == "float64"):
                    job = f"gradient: {name}, M = {modes}, {precision}"
                    rows = _of_a_gaussian_state(name, modes, job, effort)
                yield from rows


def vector_gradients(effort: Effort) -> Iterator[Row]:
    """Of a Hubbard chain's energy and of the entropy, in the amplitudes of a vector."""
    sites = 2 if effort.quick else 6
    hamiltonian = fq.models.hubbard(sites, interaction=4)
    sector = fq.SlaterSpace(sites, (sites // 2,) * 2)
    even = np.bitwise_count(np.arange(4**sites)) % 2 == 0
    strings = round(sector.states**0.5)
    kinds = {
        "state vector": (fq.PhaseSpace(2 * sites), fq.StateVector, even, 2_000),
        "CI vector": (
            sector,
            lambda ci: fq.CIVector(ci, sites, sector.counts),
            np.ones((strings, strings)),
            100_000,
        ),
    }
    quantities = {"energy": hamiltonian} | ({} if effort.quick else {"entropy": None})
    cases = itertools.product(list(kinds)[effort.quick :], quantities, precisions(effort))
    for kind, name, precision in cases:
        space, make, support, rate = kinds[kind]
        psi = np.random.default_rng(0).normal(size=support.shape) * support
        mean = functools.partial(_estimate, space, make, quantities[name])
        with jax.enable_x64(precision == "float64"):
            job = f"gradient: {name} of a {kind}, M = {2 * sites}, {precision}"
            start = jnp.asarray(psi / np.linalg.norm(psi))
            gradient, rows = _beside_the_value(job, mean, start, int(rate * effort.seconds), 5)
            if name == "energy":
                exact = jax.grad(lambda a, make=make: fq.exact.energy(make(a), hamiltonian))(start)
                rows[1].correct = _is_right(gradient, np.asarray(exact))
        yield from rows


def _estimate(
    space: fq.Space,
    make: Callable[[Array], fq.State],
    hamiltonian: fq.InteractingHamiltonian | None,
    amplitudes: Array,
    key: PRNGKeyArray,
    draws: int,
) -> Array:
    """The energy, or with no Hamiltonian the relative entropy."""
    if hamiltonian is None:
        return fq.estimate.relative_entropy(key, space, make(amplitudes), draws).mean
    return fq.estimate.energy(key, space, make(amplitudes), hamiltonian, draws).mean
