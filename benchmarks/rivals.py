"""General tools on the same problems: vegas for the volume, and NUTS for draws from Q."""

import functools
import math
from collections.abc import Iterator

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import vegas
from jaxtyping import Array, Float, PRNGKeyArray

import fermiq_jax as fq
from benchmarks.harness import Effort, Row, agrees, chain_covariance, run, run_rate, timed
from fermiq_jax.bench.jobs import greens_function, pilot
from fermiq_jax.fit.descent import antisymmetric_from

_WANTED_ERROR, _UNIT = 0.01, "s to 1%"


def _vegas(modes: int, evaluations: int, seed: int) -> tuple[float, float]:
    n = 2 * modes
    rows, columns = np.triu_indices(n, 1)
    incidence = np.eye(n)[rows] + np.eye(n)[columns]

    @vegas.lbatchintegrand
    def inside(entries: Float[np.ndarray, "draws entries"]) -> Float[np.ndarray, "draws"]:
        # Rows longer than 1 rule most draws out, and spare vegas their eigenvalues.
        chance = (entries**2 @ incidence < 1).all(axis=1)
        x = np.zeros((chance.sum(), n, n))
        x[:, rows, columns] = entries[chance]
        chance[chance] = np.linalg.norm(x - x.mT, 2, axis=(1, 2)) < 1
        return chance.astype(float)

    integrator = vegas.Integrator(
        [(-1, 1)] * len(rows), ran_array_generator=np.random.default_rng(seed).random
    )
    integrator(inside, nitn=10, neval=evaluations // 4, alpha=0.2)
    found = integrator(inside, nitn=5, neval=evaluations, adapt=False)
    return found.mean * 2 ** (modes * (modes - 0.5)), found.sdev / max(found.mean, 1e-300)


def volumes(effort: Effort) -> Iterator[Row]:
    """Times are scaled to a 1% error by the square-root law. Vegas's include its adaptation."""
    for modes in (2,) if effort.quick else (3, 4):
        job, exact = f"volume, M = {modes}", math.exp(fq.closed_forms.log_volume(modes))
        seeds = range(min(effort.repeats, 3))
        trials = [
            timed(functools.partial(_vegas, modes, int(4e5 * effort.seconds), s)) for s in seeds
        ]
        times = [
            t * (error / _WANTED_ERROR) ** 2 if mean else math.inf for t, (mean, error) in trials
        ]
        correct = all(mean and agrees(mean, mean * error, exact) for _, (mean, error) in trials)
        yield (theirs := Row(job, "vegas", times, _UNIT, None, bool(correct)))
        config = {"modes": modes, "estimate": "volume", "samples": 10**4 if effort.quick else 10**6}
        runs = run(config | {"sweep": {"seed": seeds}}).runs
        logs = [each.estimates.log_volume for each in runs]
        times = [
            r.seconds.sample * (e.error / _WANTED_ERROR) ** 2
            for r, e in zip(runs, logs, strict=True)
        ]
        correct = all(agrees(log.mean, log.error, log.exact) for log in logs)
        ours = Row(job, "fermiq telescoping", times, _UNIT, runs[0].seconds.compile, correct)
        yield ours.beside(theirs) if theirs.correct else ours


def _nuts(job: str, modes: int, k: float, effort: Effort) -> Row:
    exact, steps = chain_covariance(modes), 200 if effort.quick else 6000 // modes
    identity, upper = np.eye(2 * modes), np.triu_indices(2 * modes, 1)

    def log_q(entries: Float[Array, "entries"]) -> Float[Array, ""]:
        x = antisymmetric_from(entries)
        log_s = k * jnp.log(jnp.linalg.cholesky(identity + x @ x).diagonal()).sum()
        return jnp.nan_to_num(log_s, nan=-jnp.inf) + jnp.linalg.slogdet(identity - exact @ x)[1] / 2

    adaptation = blackjax.window_adaptation(blackjax.nuts, log_q)
    (start, tuned), _ = adaptation.run(jax.random.key(0), jnp.zeros(len(upper[0])), min(steps, 500))

    @jax.jit
    def walk(key: PRNGKeyArray, state: blackjax.mcmc.hmc.HMCState) -> Float[Array, "steps entries"]:
        def step(state: blackjax.mcmc.hmc.HMCState, key: PRNGKeyArray) -> tuple:
            state, _ = blackjax.nuts(log_q, **tuned).step(key, state)
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, steps))[1]

    def chains(repeat: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(repeat), jax.device_count())
        return np.array(
            [
                walk(*jax.device_put((key, start), d))
                for key, d in zip(keys, jax.devices(), strict=True)
            ]
        )

    (first, _), *repeats = (timed(functools.partial(chains, i)) for i in range(effort.repeats + 1))
    effective = [np.asarray(blackjax.diagnostics.effective_sample_size(x)) for _, x in repeats]
    values = repeats[-1][1].reshape(-1, len(upper[0])) * (4 * modes + 2 * k - 1)
    correct = agrees(
        values.mean(0), values.std(0) / effective[-1] ** 0.5, exact[upper], effective[-1].mean()
    )
    rates = [float(e.mean()) / seconds for e, (seconds, _) in zip(effective, repeats, strict=True)]
    return Row(job, "BlackJAX NUTS", rates, "draws/s", first - repeats[0][0], correct)


def draws_from_q(effort: Effort) -> Iterator[Row]:
    """Effective draws per second at k = 2. NUTS runs a chain on each device, and warms up free."""
    for modes in (2,) if effort.quick else (3, 8):
        job = f"draws from Q, M = {modes}"
        yield (theirs := _nuts(job, modes, 2.0, effort))
        config = greens_function(modes, method="direct", k=2)
        yield run_rate(job, "fermiq direct", config, pilot(modes), effort).beside(theirs)
