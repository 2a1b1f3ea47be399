"""What float32 costs in accuracy, and what the controls of the entropies gain."""

import itertools
from collections.abc import Iterator

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.harness import Effort, Row, agrees, chain_covariance, run
from benchmarks.throughput import precisions
from fermiq_jax.bench.jobs import chain, greens_function


def rounding(effort: Effort) -> Iterator[Row]:
    """Both precisions see the same draws, so their difference is the bias of float32 alone."""
    cold = {"state": chain(8) | {"beta": "inf", "mu": 3}}
    cases = {
        "M = 64, pure state": greens_function(64, state=cold["state"] | {"sites": 64}, samples=2e4),
        "M = 8, pure state, k = -0.9": greens_function(8, **cold, k=-0.9, samples=2e6),
        "M = 8, pure state, pure space": greens_function(8, **cold, k="pure", samples=2e6),
        "M = 1, k = 1, 10¹⁰ draws": {"modes": 1, "k": 1, "estimate": "normalization"}
        | {"method": "rejection", "samples": 1e10},
    }
    if effort.quick:
        cases = {"M = 3, k = -0.9": greens_function(3, k=-0.9, samples=2e4)}
    elif len(precisions(effort)) == 1:
        return
    for code, config in cases.items():
        runs = run(config | {"sweep": {"precision": ["float32", "float64"]}}).runs
        single, double = (
            each.estimates.get("covariance") or each.estimates.normalization for each in runs
        )
        gap = np.abs(single.mean - double.mean).max() / np.max(double.error)
        correct = agrees(single.mean, single.error, single.exact, single.effective_samples)
        yield Row(
            "float32 − float64",
            code,
            [float(gap)],
            "standard errors",
            None,
            correct,
            target="≤ 0.1",
        )


def controls(effort: Effort) -> Iterator[Row]:
    """The variance of −ln Q over the same draws, beside that of the controlled estimate."""
    key, count = jax.random.key(0), 2000 if effort.quick else 40_000
    hubbard = fq.models.hubbard(4, interaction=4.0)
    states = {"Kitaev chain, M = 3": lambda: fq.GaussianState(chain_covariance(3))}
    if not effort.quick:
        states["Kitaev chain, M = 8"] = lambda: fq.GaussianState(chain_covariance(8))
        states["Hubbard chain, M = 8"] = lambda: fq.solve(hubbard, electrons=(2, 2))
    for (name, make), k in itertools.product(states.items(), [0] if effort.quick else [0, "pure"]):
        space = fq.PhaseSpace((state := make()).modes, k)
        for method in ("auto",) if effort.quick else ("auto", "direct"):
            direct = method == "direct"
            x = fq.sample_q(key, space, state, count) if direct else space.sample(key, count)
            w = np.maximum(state.weight(x), 1e-30)
            plain = np.log(w) * (1 if direct else w)
            found = fq.estimate.relative_entropy(key, space, state, count, method=method)
            gain = float(plain.var() / count / found.error**2)
            right = agrees(plain.mean(), plain.std() / count**0.5, found.mean)
            job = f"entropy, {name}, k = {k}"
            yield Row(
                job, method, [gain], "× less variance", correct=right, target="≥ 20" * (not direct)
            )
