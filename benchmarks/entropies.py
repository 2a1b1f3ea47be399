"""Entropies of interacting states: the method that `auto` takes, and the control variates."""

from collections.abc import Iterator

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.harness import BatchRate, Effort, Row, agrees, in_turns, run
from fermiq_jax.bench.jobs import hubbard
from fermiq_jax.observables.slater.entropy import SlaterControlled

_SPACES = {"k = 0": {}, "pure": {"k": "pure"}, "Slater": {"space": "slater"}}
# The draws of a pilot, which must see the tail of the weights.
_DRAWS = {2: 1000, 4: 20_000, 6: 2000, 8: 400}


def entropy_methods(effort: Effort) -> Iterator[Row]:
    """The time to an error by the method that `auto` takes, beside that by the other one."""
    for sites in (2,) if effort.quick else (4, 6, 8):
        for name, space in list(_SPACES.items())[2 * effort.quick :]:
            for interaction in (1,) if effort.quick else (1, 6):
                job = f"entropy of a Hubbard chain, M = {2 * sites}, U = {interaction}, {name}"
                config = hubbard(sites, estimate="wehrl_entropy", **space)
                config["state"] |= {"interaction": interaction}
                rates = {
                    method: BatchRate(
                        job, method, config | {"method": method}, _DRAWS[sites], effort
                    )
                    for method in ("importance", "direct")
                }
                in_turns(list(rates.values()), effort)
                chosen = run(config | {"method": "auto", "samples": 64}).estimates.wehrl_entropy
                taken = rates.pop(chosen.method).time_to_error()
                yield taken.beside(rates.popitem()[1].time_to_error(), "≤ 1.5")


def natural_determinant(effort: Effort) -> Iterator[Row]:
    """The variance of the excess entropy of a t-V chain without that control variate, over with."""
    key, count = jax.random.key(0), 2000 if effort.quick else 40_000
    space = fq.SlaterSpace(4, 2) if effort.quick else fq.SlaterSpace(12, 6)
    for v in (1,) if effort.quick else (0.25, 1, 2, 4, 16):
        state = fq.solve(fq.models.kitaev(space.modes, interaction=v), space.electrons)
        for method in ("importance",) if effort.quick else ("importance", "direct"):
            direct = method == "direct"
            x = fq.sample_q(key, space, state, count) if direct else space.sample(key, count)
            w = space.states * np.exp(fq.log_q(space, state, x))
            control = SlaterControlled.build(space, space.admit(state), method)
            plain = np.asarray(control.log_weight(fq.Sample(x, w=w), None))
            found = fq.estimate.relative_entropy(key, space, state, count, method=method)
            gain = float(plain.var() / count / found.error**2)
            right = agrees(plain.mean(), plain.std() / count**0.5, found.mean)
            job = f"excess entropy, M = {space.modes}, V = {v}"
            target = "≥ 10" if v <= 1 and not effort.quick else "≥ 1"
            yield Row(job, method, [gain], "× less variance", correct=right, target=target)
