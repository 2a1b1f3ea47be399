"""How often two standard errors cover the truth, for each estimator and each shape of data."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.device import measure
from benchmarks.harness import Effort, Row, run
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import collect_warnings

MODES = 4
REPEATS = 200
Trial = Callable[[int], tuple[Unchecked, Unchecked, Unchecked]]


class Coverage(NamedTuple):
    """Over all entries and repeats. `warned` is the share of repeats that gave a warning."""

    covered: float
    spread: float
    warned: float

    @property
    def holds(self) -> bool:
        return bool(self.covered >= 0.9 or self.warned > 0.9)

    def row(self, job: str, code: str) -> Row:
        unit = f"% covered, z spread {self.spread:.2f}" + ", warned" * bool(self.warned > 0.9)
        return Row(job, code, [100 * self.covered], unit, correct=self.holds)


def coverages(trials: Callable[[int], dict[str, Trial]], repeats: int) -> dict[str, Coverage]:
    """trials(seed) names functions that give (mean, error, exact)."""
    scores: dict[str, list[np.ndarray]] = {}
    warned: dict[str, list[bool]] = {}
    for seed in range(repeats):
        for name, trial in trials(seed).items():
            with collect_warnings(said := []):
                mean, error, exact = (np.asarray(a) for a in trial(seed))
            gap = mean - exact
            gap, error = (np.append(a.real, a.imag) for a in (gap, error))
            # An entry that is exact by construction says nothing about error bars.
            kept = (error > 0) | (np.abs(gap) > 1e-6)
            with np.errstate(divide="ignore"):
                scores.setdefault(name, []).append(gap[kept] / error[kept])
            warned.setdefault(name, []).append(bool(said))
    pooled = {name: np.concatenate(z) for name, z in scores.items()}
    return {
        name: Coverage(np.mean(abs(z) <= 2), np.mean(z**2) ** 0.5, np.mean(warned[name]))
        for name, z in pooled.items()
    }


def chain_state(beta: float, mu: float = 0.4) -> fq.GaussianState:
    return fq.GaussianState.thermal(fq.models.kitaev(MODES, 1, 0.7, mu), beta)


def subjects() -> dict[str, list[fq.GaussianState]]:
    """Each is an equal mixture. The first is not Gaussian, and the last has odd parity 7e-4."""
    return {
        "mixed": [chain_state(3), chain_state(3, -2.5)],
        "pure": [chain_state(np.inf, 2.5)],
        "nearly pure": [chain_state(7.2, 2.5)],
    }


def paired() -> fq.GaussianState:
    """(|0⟩ + a_0† a_1† |0⟩) / √2, the state whose amplitudes are estimated."""
    return fq.GaussianState(fq.StateVector((np.eye(16)[0] + np.eye(16)[12]) / 2**0.5).covariance)


def estimators(state: fq.State) -> dict[str, tuple[Callable[..., fq.Estimate], Unchecked]]:
    """Functions of (key, space, source), with their exact values."""
    dimer, e, exact = fq.models.hubbard(2, 1, 4), fq.estimate, fq.exact
    string, current, target = (
        [0, 1, 4, 6],
        "1j [0^ 1 2^ 2] - 1j [1^ 0 2^ 2]",
        chain_state(np.inf, 2.5),
    )
    walkers = np.linalg.qr(np.random.default_rng(0).normal(size=(4, MODES, 2)))[0]
    return {
        "greens_function": (
            lambda *a, **k: e.greens_function(*a, **k).covariance,
            state.covariance,
        ),
        "rdm2": (e.rdm, exact.rdm(state)),
        "density_correlations": (e.density_correlations, exact.density_correlations(state)),
        "energy": (lambda *a, **k: e.energy(*a, dimer, **k), exact.energy(state, dimer)),
        "majorana": (lambda *a, **k: e.majorana(*a, string, **k), exact.majorana(state, string)),
        "parity": (e.parity, exact.parity(state)),
        "operators": (
            lambda *a, **k: e.correlation(*a, current, **k),
            exact.correlation(state, current),
        ),
        "fidelity": (lambda *a, **k: e.fidelity(*a, target, **k), exact.fidelity(state, target)),
        "purity": (e.purity, exact.purity(state)),
        "antiflatness": (e.antiflatness, exact.antiflatness(state)),
        "amplitudes": (lambda *a: e.amplitudes(*a, walkers), exact.amplitudes(paired(), walkers)),
    }


def of_records(
    subject: str,
    ensemble: str,
    settings: int,
    shots: int,
    repeats: int,
    only: tuple[str, ...] = (),
    flips: float = 0.0,
) -> dict[str, Coverage]:
    """With `flips`, each repeat is calibrated by a noisy vacuum run of its own."""
    parts, cat = subjects()[subject], np.asarray(paired().covariance, float)
    state = fq.Mixture(np.full(len(parts), 1 / len(parts)), parts)
    covariances, known = [np.asarray(p.covariance, float) for p in parts], estimators(state)

    def trials(seed: int) -> dict[str, Trial]:
        rng = np.random.default_rng(seed)
        shape = ensemble, settings, shots, flips
        vacuum = flips and measure(rng, [np.kron([[0, 1], [-1, 0]], np.eye(MODES))], *shape)

        @functools.cache
        def taken(for_amplitudes: bool) -> fq.Records:
            records = measure(rng, [cat] if for_amplitudes else covariances, *shape)
            return records.calibrated(vacuum) if flips else records

        def trial(name: str) -> tuple[Unchecked, Unchecked, Unchecked]:
            records = taken(name == "amplitudes")
            if name == "maximum_likelihood":
                fit = fq.fit.maximum_likelihood(records)
                return fit.params, fit.errors, state.covariance
            found = known[name][0](jax.random.key(seed), records.space, records)
            return found.mean, found.error, known[name][1]

        return {name: lambda _, name=name: trial(name) for name in only or known}

    return coverages(trials, repeats)


def of_weights(
    beta: float, k: float | str, draws: int, repeats: int, only: tuple[str, ...] = ()
) -> dict[str, Coverage]:
    """A known state by importance, where each draw counts w − 1 times."""
    state = chain_state(beta, 2.5)
    space = fq.PhaseSpace(MODES, k)
    known = estimators(state)
    del known["amplitudes"]

    def all_repeats(name: str, seed: int) -> tuple[Unchecked, Unchecked, Unchecked]:
        estimator, exact = known[name]
        keys = jax.random.split(jax.random.key(seed), repeats)

        def estimate(key: jax.Array) -> fq.Estimate:
            return estimator(key, space, state, samples=draws, method="importance")

        # Inside a loop of JAX nothing can warn, so the first repeat speaks for all.
        estimate(keys[0])
        found = jax.lax.map(estimate, keys)
        return found.mean, found.error, exact

    return coverages(lambda _: {n: functools.partial(all_repeats, n) for n in only or known}, 1)


def of_a_target_error(config: dict[str, Unchecked], entry: str, repeats: int) -> Coverage:
    runs = run(config | {"sweep": {"seed": list(range(repeats))}}).runs
    found = [(e.mean, e.error, e.exact) for e in (each.estimates[entry] for each in runs)]
    return coverages(lambda _: {entry: found.__getitem__}, repeats)[entry]


def of_a_sector(settings: int, shots: int, repeats: int) -> dict[str, Coverage]:
    """Orbital rotations of a Hubbard chain, on a device that loses a tenth of its shots."""
    model = fq.models.hubbard(3, 1, 4)
    state, e = fq.solve(model, (2, 1)), fq.estimate
    known = {
        "rdm2": (e.rdm, fq.exact.rdm(state)),
        "energy": (lambda *a: e.energy(*a, model), fq.exact.energy(state, model)),
    }

    def trials(seed: int) -> dict[str, Trial]:
        taken = fq.simulate_records(
            key := jax.random.key(seed), state, settings, "spin-orbitals", shots
        )
        kept = np.random.default_rng(seed).random((*taken.bits.shape[:-1], 1)) > 0.1
        with collect_warnings([]):
            records = fq.Records.from_unitaries(taken.unitaries, taken.bits & (kept | (shots == 1)))

        def trial(name: str) -> tuple[Unchecked, Unchecked, Unchecked]:
            found = known[name][0](key, records.space, records)
            return found.mean, found.error, known[name][1]

        return {name: lambda _, name=name: trial(name) for name in known}

    return coverages(trials, repeats)


def shapes(effort: Effort) -> Iterator[tuple[str, str, int, int]]:
    if effort.quick:
        yield "mixed", "permutations", 200, 10
        return
    for ensemble in ENSEMBLES:
        yield from (("mixed", ensemble, *shape) for shape in ((30, 1000), (100, 1), (1000, 10)))
        yield "nearly pure", ensemble, 1000, 1


ENSEMBLES = ("haar", "permutations")
COLD = {"type": "kitaev", "sites": 3, "pairing": 0.7, "mu": 2.5, "beta": 6}


def calibration(effort: Effort) -> Iterator[Row]:
    repeats, only = (20, ("greens_function",)) if effort.quick else (REPEATS, ())
    for shape in shapes(effort):
        job = "{}, {}, {:,} × {:,}".format(*shape)
        yield from (c.row(job, name) for name, c in of_records(*shape, repeats, only).items())
    if effort.quick:
        return
    for shape in itertools.product(["mixed"], ENSEMBLES, [1000], [10]):
        job = "calibrated, {1}, {2:,} × {3:,}".format(*shape)
        yield from (c.row(job, name) for name, c in of_records(*shape, repeats, (), 0.04).items())
    for shape in (("pure", "haar", 200, 10), ("nearly pure", "permutations", 200, 10)):
        (found,) = of_records(*shape, repeats, ("maximum_likelihood",)).values()
        yield found.row("{}, {}, {:,} × {:,}".format(*shape), "maximum_likelihood")
    for shape in itertools.product((0.02, np.inf), (0, "pure"), (400, 1000)):
        job = "importance, β = {}, k = {}, {:,} draws".format(*shape)
        yield from (c.row(job, name) for name, c in of_weights(*shape, 5 * repeats).items())
    for shape in ((100, 20), (1000, 1)):
        job = "orbital rotations, {:,} × {:,}".format(*shape)
        yield from (c.row(job, name) for name, c in of_a_sector(*shape, repeats).items())
    for name, target in (("parity", 1e-3), ("parity", 3e-4), ("energy", 0.02)):
        config = {"state": COLD, "k": "pure", "estimate": name, "target_error": target}
        yield of_a_target_error(config, name, repeats).row(f"target_error {target:g}", name)
