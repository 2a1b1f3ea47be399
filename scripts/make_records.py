"""Write the records of configs/experiment.yaml: a simulated device that misreads 4% of its bits."""

from pathlib import Path

import jax
import numpy as np

import fermiq_jax as fq

CONFIGS = Path(__file__).parents[1] / "configs"


def measure(seed: int, state: fq.State, name: str) -> None:
    exact = fq.simulate_records(jax.random.key(seed), state, 2048, "permutations", shots=8)
    bits = np.asarray(exact.bits) ^ (np.random.default_rng(seed).random(exact.bits.shape) < 0.04)
    np.savez_compressed(CONFIGS / name, rotations=np.asarray(exact.rotations, np.int8), bits=bits)


if __name__ == "__main__":
    measure(1, fq.solve(fq.models.hubbard(2, interaction=4), (1, 1)), "dimer_records.npz")
    measure(2, fq.GaussianState.from_occupations([0] * 4), "vacuum_records.npz")
