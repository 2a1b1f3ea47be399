"""Planned measurements beside the usual ones: the variance of one shot, in hartree².

python -m benchmarks.planning [H4 LiH:0.1 H2O@2.2 NH3/hf ...]
"""

import functools
import re
import sys

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.harness import timed
from benchmarks.measurement_peers import PauliGroups, factorised
from benchmarks.molecules import NAMES, Molecule, molecule

CASES = [*(name + case for name in NAMES for case in ("", ":0.1", "/hf")), "H2O@2.2"]
CHEMICAL_ACCURACY = 1.6e-3
_RANDOM_SETTINGS = 4000

# The planner mixes noise into a doubtful guess. Each peer gets whichever of these serves it best.
_HEDGES = (1e-4, 3e-3, 0.1)
HEADER = (
    "| molecule | guess | noise | planned | factorisation | fluid fragments | Pauli groups "
    "| random | shots to 1.6 mHa | seconds |\n" + "|---" * 10 + "|"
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


@functools.lru_cache(maxsize=1)
def prepared(name: str, bond: float) -> tuple[Molecule, PauliGroups]:
    system = molecule(name, bond)
    return system, PauliGroups(system)


def row(case: str) -> str:
    """Each variance has its settings and its layers of two-qubit gates beside it."""
    name, bond, guess, noise = re.fullmatch(
        r"(\w+)(?:@([\d.]+))?(?:/(\w+))?(?::(.+))?", case
    ).groups()
    guess = guess or "cisd"
    noise = float(noise or 0)
    system, paulis = prepared(name, float(bond or 1))
    given = jax.random.key(0), system.hamiltonian, system.electrons
    seconds, design = timed(
        lambda: fq.experiment.plan(*given, guess=system.state(guess), noise=noise)
    )
    variance = design.variance(system.state("exact"), noise)
    schemes = [
        (variance, len(design), 2 * len(system.h)),
        min(factorised(system, guess, noise, hedge, fluid=False) for hedge in _HEDGES),
        min(factorised(system, guess, noise, hedge, fluid=True) for hedge in _HEDGES),
        min(paulis.scheme(guess, noise, hedge) for hedge in _HEDGES),
    ]
    cells = [f"{name} at {bond} Å" if bond else name, guess, f"{noise:g}"]
    cells += [f"{v:.3g} ({settings}, {depth})" for v, settings, depth in schemes]
    cells += [f"{by_random_settings(system, noise):.3g}" if guess == "cisd" else ""]
    return f"| {' | '.join(cells)} | {variance / CHEMICAL_ACCURACY**2:,.0f} | {seconds:.0f} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(HEADER)
    for case in sys.argv[1:] or CASES:
        print(row(case), flush=True)
