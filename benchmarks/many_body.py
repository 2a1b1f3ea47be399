"""Interacting states, the 2-RDM and measurement records."""

import functools
import itertools
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from pfapack.pfaffian import pfaffian

import fermiq_jax as fq
from benchmarks.harness import (
    BatchRate,
    Effort,
    Row,
    agrees,
    chain_covariance,
    earlier_rates,
    in_turns,
    run,
    timed,
)
from fermiq_jax.bench.jobs import hubbard


def _by_pfapack(x: Float[np.ndarray, "n n"]) -> list[float]:
    """Every Pfaffian that the 2-RDM of one point needs."""
    return [pfaffian(x[np.ix_(s, s)]) for s in itertools.combinations(range(len(x)), 4)]


def two_body(effort: Effort) -> Iterator[Row]:
    modes, count = (3, 4096) if effort.quick else (8, 10**5)
    key, job, state = (
        jax.random.key(0),
        f"2-RDM, M = {modes}",
        fq.GaussianState(chain_covariance(modes)),
    )
    records, exact = fq.simulate_records(key, state, count), fq.exact.rdm(state)
    draws, mesh = (
        fq.Draws(records.space, records.points),
        jax.make_mesh((jax.device_count(),), ("all",)),
    )

    few = np.asarray(draws.points[:5], float)
    few = (few - few.mT) / 2
    loops = (timed(lambda: [_by_pfapack(x) for x in few])[0] for _ in range(effort.repeats))
    yield (theirs := Row(job, "loop over pfapack", [len(few) / t for t in loops], "points/s"))

    def ours() -> fq.Estimate:
        return jax.block_until_ready(fq.estimate.rdm(key, draws.space, draws, mesh=mesh))

    (first, found), *repeats = (timed(ours) for _ in range(effort.repeats + 1))
    rates, correct = (
        [count / t for t, _ in repeats],
        agrees(found.mean, found.error, exact, count / 16),
    )
    row = Row(job, "fermiq, given points", rates, "points/s", first - repeats[0][0], correct)
    yield row.beside(theirs, "≥ 1000")

    with tempfile.TemporaryDirectory() as folder:
        fq.save_records(path := Path(folder, "records.npz"), records)
        config = {"state": {"type": "records", "path": path}, "estimate": "rdm2"}
        (first, result), *repeats = (
            timed(functools.partial(run, config)) for _ in range(effort.repeats + 1)
        )
    found = result.estimates.rdm2
    correct, times = agrees(found.mean, found.error, exact, count / 16), [t for t, _ in repeats]
    yield Row(
        job,
        f"fermiq, file of {count:,} records",
        times,
        "s",
        first - times[0],
        correct,
        target="≤ 10",
    )


def interacting(effort: Effort) -> Iterator[Row]:
    first = None
    for sites in (2,) if effort.quick else (4, 6, 8):
        modes, config = 2 * sites, hubbard(sites)
        job, draws = f"Hubbard chain, direct, M = {modes}", max(2**20 >> modes, 256)
        ours = BatchRate(job, "fermiq", config, draws, effort)
        row, *earlier = in_turns([ours, *earlier_rates(job, config, draws, effort)], effort)
        yield from earlier
        yield row.beside(earlier[0], "≥ 0.8") if earlier else row
        costs = [1e9 / rate / (modes**2 * 2**modes) for rate in row.values]
        cost = Row("Hubbard chain, direct", f"M = {modes}", costs, "ns/(M² 2^M)")
        yield cost.beside(first := first or cost)
