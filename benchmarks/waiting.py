"""What users wait for: the time to a given error, which is variance × time."""

from collections.abc import Iterator

from benchmarks.harness import BatchRate, Effort, Row, earlier_rates, in_turns
from benchmarks.throughput import precisions
from fermiq_jax.bench.jobs import chain, greens_function, hubbard, pilot


def time_to_error(effort: Effort) -> Iterator[Row]:
    """With an earlier release beside it, if one is named."""
    jobs = [
        (f"M = {m}, {precision}", greens_function(m, precision=precision), m, 1.3)
        for m in (3, 8, 32)
        for precision in precisions(effort)
    ]
    jobs += [
        (f"auto, M = {m}", greens_function(m, method="auto"), m, 0.8) for m in (3, 16, 64, 128)
    ]
    jobs += [
        (f"Hubbard {name}, M = 8", hubbard(4, estimate=name, method="auto"), 8, 0.8)
        for name in ("rdm2", "energy")
    ]
    for name, config, modes, gain in jobs[: 1 if effort.quick else None]:
        job = f"time to error, {name}"
        ours = BatchRate(job, "fermiq", config, pilot(modes), effort)
        earlier = earlier_rates(job, config, pilot(modes), effort)
        in_turns([ours, *earlier], effort)
        yield (row := ours.time_to_error())
        yield from (rate.time_to_error().beside(row, f"≥ {gain}") for rate in earlier)


def choice_of_method(effort: Effort) -> Iterator[Row]:
    """The method that `auto` takes, beside the other one."""
    cases = [(m, k, beta) for m in (3, 32) for k in (0, "pure") for beta in (0.3, 1.5, "inf")]
    for modes, k, beta in cases[: 1 if effort.quick else None]:
        job = f"auto, M = {modes}, k = {k}, β = {beta}"
        config = greens_function(modes, k=k, state=chain(modes, beta) | {"mu": 2.5})
        rates = {
            method: BatchRate(job, method, config | {"method": method}, pilot(modes), effort)
            for method in ("importance", "direct")
        }
        in_turns(list(rates.values()), effort)
        chosen = rates["direct"].run(config | {"method": "auto", "samples": 1024})
        taken = rates.pop(chosen.estimates.covariance.method).time_to_error()
        yield taken.beside(rates.popitem()[1].time_to_error(), "≤ 1.3")
