"""Random small Hubbard models by determinant Monte Carlo, beside dense diagonalisation.

A third of them lie within the temperature of a crossing of levels, where chains stick most. All
have default settings. The status is 1 if the error bars fail.
"""

import argparse
import collections
import sys
from typing import NamedTuple

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.exact_hubbard import Spectrum
from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import collect_warnings
from fermiq_jax.runs.hardware.devices import make_room_for_code

NAMES = ["energy", "density", "double_occupancy", "compressibility"]
SPIN = {"sz": "0.5 [0^ 0] - 0.5 [1^ 1]"}
KINDS = ("attractive", "half filled", "attractive", "doped and hot", "doped and cold")
_BIPARTITE = [(2, False), (3, False), (4, False), (4, True), (6, True), ([3, 2], False)]
_FRUSTRATED = [(3, True), (5, True)]


class Case(NamedTuple):
    kind: str
    keys: Json
    beta: float
    density: float | None


def case(number: int, seed: int) -> Case:
    rng = np.random.default_rng([seed, number])
    kind, is_near = KINDS[number % len(KINDS)], number % 3 == 0
    graphs = _BIPARTITE + _FRUSTRATED * (kind != "half filled")
    shape, periodic = graphs[rng.integers(len(graphs))]
    sites = int(np.prod(shape))
    is_hot = kind == "doped and hot"
    beta = float(rng.choice([1, 2, 2.5] if is_hot else [4, 8, 16, 30]))
    u = float(rng.choice([8, 10, 12] if is_hot else [1, 2, 4, 8, 12]))
    keys = {"shape": shape, "periodic": periodic, "interaction": -u if kind == "attractive" else u}
    if kind == "half filled":
        # The exchange of particles and holes of one spin makes the field a chemical potential.
        mirror = Spectrum.of(fq.models.hubbard(**keys | {"interaction": -u, "mu": -u / 2}))
        odd = rng.choice(np.arange(sites + 1, 2 * sites, 2))
        crossing = 2 * mirror.potential(beta, odd / sites) + rng.uniform(-1, 1) / beta
        return Case(
            kind,
            keys | {"mu": u / 2, "field": crossing if is_near else rng.uniform(0, 2)},
            beta,
            None,
        )
    disorder = rng.normal(0, 0.5, sites) * (rng.random() < 0.25)
    keys |= {"mu": disorder, "field": rng.uniform(0, 1) * ("doped" in kind and rng.random() < 0.5)}
    spectrum = Spectrum.of(fq.models.hubbard(**keys))
    between = 2 * rng.integers(sites) + 1 if kind == "attractive" else rng.integers(sites) + 0.5
    density = between / sites if is_near else rng.uniform(0.3, 1.4)
    if rng.random() < 0.2:
        return Case(kind, keys, beta, density)
    mu = spectrum.potential(beta, density) + rng.uniform(-1, 1) * (1 / beta if is_near else 0.5)
    return Case(kind, keys | {"mu": disorder + mu}, beta, None)


def distances(own: Case, key: jax.Array) -> dict[str, float]:
    """How many standard errors each entry is off, beyond its bias."""
    model = fq.models.hubbard(**own.keys)
    found = fq.simulate.thermal(key, model, own.beta, NAMES, SPIN, density=own.density)
    gaps = {
        name: abs(found[name].mean.real - exact) - found[name].bias.real - 1e-9
        for name, exact in Spectrum.of(model).thermal(own.beta, own.density).items()
    }
    return {name: max(gap, 0) / (found[name].error.real + 1e-300) for name, gap in gaps.items()}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.sticking", description=__doc__)
    parser.add_argument("--models", type=int, default=200)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", True)
    every, counts = [], collections.Counter()
    for number in range(options.first, options.first + options.models):
        own = case(number, options.seed)
        try:
            with collect_warnings(said := []):
                found = distances(own, jax.random.key(number))
        except fq.InputError as error:
            outcome = f"refused: {str(error).partition(':')[0][:40]}"
        else:
            every += found.values()
            worst = max(found, key=found.get)
            outcome = "answered" + " with a warning" * bool(said)
            own = (*own, f"{worst} is off by {found[worst]:.1f}")
        counts[own[0], outcome] += 1
        print(number, outcome, *own, flush=True)
        make_room_for_code()
    for (kind, outcome), count in sorted(counts.items()):
        print(f"{kind}, {outcome}: {count}")
    covered = np.mean(np.array(every) <= 2)
    print(f"Two errors and the bias cover {covered:.1%} of {len(every)} entries.")
    print(f"The worst is off by {max(every):.1f} errors.")
    return int(covered < 0.92 or max(every) > 5)


if __name__ == "__main__":
    sys.exit(main())
