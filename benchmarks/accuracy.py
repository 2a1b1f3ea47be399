"""What float32 costs in accuracy."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Effort, Row, agrees, chain, run
from benchmarks.throughput import greens_function, precisions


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
