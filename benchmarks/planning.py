"""Planned measurements beside the usual ones: the variance of one shot, in hartree².

python -m benchmarks.planning [H4 LiH:0.1 H2O@2.2 H6/hf ...]

A case is a molecule, its bond in Å after @, its guess after /, and its noise after a colon.
"""

import functools
import re
import sys
from collections.abc import Sequence

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.measurement_peers import PauliGroups, Scheme, factorised
from benchmarks.molecules import NAMES, Molecule, molecule
from fermiq_jax.errors import collect_warnings
from fermiq_jax.experiment.chosen.design import FEWEST_PLANNED_SHOTS, ChosenDesign

CASES = [name + guess for guess in ("", "/hf") for name in NAMES[:3]]
CASES += [name + noise for noise in (":0", ":0.1") for name in NAMES[:2]]
DEFAULT_NOISE = 0.01
CHEMICAL_ACCURACY = 1.6e-3
_KEYS = 5
_RANDOM_SETTINGS = 4000
# Beyond, a plan keeps its bases and so has no use for the key, and Pauli groups take hours.
_MOST_ROTATED_ORBITALS = 8

# The planner mixes noise into a doubtful guess. Each peer gets whichever of these serves it best.
_HEDGES = (1e-4, 3e-3, 0.1)
HEADER = (
    "| case | planned (range) | factorisation | fluid fragments | Pauli groups | random "
    "| gain | shots to 1.6 mHa | bias, mHa |\n" + "|---" * 9 + "|"
)


def by_random_settings(system: Molecule, noise: float) -> float:
    """From simulated shots, each of its own Haar rotation."""
    key = jax.random.key(0)
    records = fq.simulate_records(key, system.state("exact"), _RANDOM_SETTINGS, "spin-orbitals")
    bits = np.array(records.bits).reshape(_RANDOM_SETTINGS, -1, 2)
    spoilt = slice(int(noise * _RANDOM_SETTINGS))
    bits[spoilt] = np.random.default_rng(0).permuted(bits[spoilt], axis=1)
    records = fq.Records.from_unitaries(records.unitaries, bits.reshape(len(bits), -1))
    return float(
        fq.estimate.energy(key, records.space, records, system.hamiltonian).error
    ) ** 2 * len(bits)


def shots_to_chemical_accuracy(design: ChosenDesign, state: fq.State, noise: float) -> float:
    """The fewest, to 1%, for which `design.error` is 1.6 mHa."""
    low = max(
        design.variance(state, noise) / CHEMICAL_ACCURACY**2, FEWEST_PLANNED_SHOTS * len(design)
    )
    high = 1000 * low
    with collect_warnings([]):
        while high > 1.01 * low:
            middle = (low * high) ** 0.5
            enough = design.error(state, round(middle), noise) <= CHEMICAL_ACCURACY
            low, high = (low, middle) if enough else (middle, high)
    return high


@functools.lru_cache(maxsize=1)
def prepared(name: str, bond: float) -> tuple[Molecule, PauliGroups | None]:
    system = molecule(name, bond)
    return system, PauliGroups(system) if len(system.h) <= _MOST_ROTATED_ORBITALS else None


def row(case: str) -> str:
    name, bond, guess, noise = re.fullmatch(
        r"(\w+)(?:@([\d.]+))?(?:/(\w+))?(?::(.+))?", case
    ).groups()
    guess = guess or "cisd"
    noise = float(noise or DEFAULT_NOISE)
    system, paulis = prepared(name, float(bond or 1))
    given = system.hamiltonian, system.electrons, None, system.state(guess), noise
    keys = map(jax.random.key, range(_KEYS if paulis else 1))
    designs = [fq.experiment.plan(key, *given) for key in keys]
    peers = [
        min(factorised(system, guess, noise, hedge, fluid) for hedge in _HEDGES)
        for fluid in (False, True)
    ]
    peers += [min(paulis.scheme(guess, noise, hedge) for hedge in _HEDGES)] if paulis else []
    random = by_random_settings(system, noise) if paulis and guess == "cisd" else None
    return row_of(case, system.state("exact"), noise, designs, peers, random)


def row_of(
    case: str,
    state: fq.State,
    noise: float,
    designs: Sequence[ChosenDesign],
    peers: Sequence[Scheme],
    random: float | None,
) -> str:
    """The shots are those of the plan whose variance is the median."""
    variances = np.array([design.variance(state, noise) for design in designs])
    middle = np.argsort(variances)[len(designs) // 2]
    shots = shots_to_chemical_accuracy(designs[middle], state, noise)
    cells = [case, f"{variances[middle]:.3g} ({variances.min():.3g} to {variances.max():.3g})"]
    cells += [f"{peer.variance:.3g}" for peer in peers] + [""] * (3 - len(peers))
    cells += [f"{float(f'{random:.3g}'):g}" if random else ""]
    cells += [f"{min(peers).variance / variances[middle]:.2g}", f"{float(f'{shots:.2g}'):,.0f}"]
    return f"| {' | '.join(cells)} | {1000 * designs[middle].bias(state, noise):,.0f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(HEADER)
    for case in sys.argv[1:] or CASES:
        print(row(case), flush=True)
