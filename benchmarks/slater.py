"""The Slater space at half filling, beside plain NumPy on one core."""

import itertools
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.footprint import peak_memory
from benchmarks.harness import BatchRate, Effort, Row, in_turns, timed

# By orbitals: the least multiple of NumPy that is wanted, and NumPy's batch.
TARGETS = {4: (10, 4096), 8: (8, 512), 12: (3, 128), 14: (3, 64)}


def random_ci(orbitals: int) -> np.ndarray:
    ci = np.random.default_rng(0).normal(size=(math.comb(orbitals, orbitals // 2),) * 2)
    return ci / np.linalg.norm(ci)


def by_numpy(orbitals: int, batch: int, seconds: float) -> float:
    """Draws a second of the weight and the one-body matrix of each spin, with their squares."""
    ci, count, rng, levels = random_ci(orbitals) + 0j, orbitals // 2, np.random.default_rng(0), []
    place: dict[tuple[int, ...], int] = {(): 0}
    for size in range(1, count + 1):
        sets = sorted(itertools.combinations(range(orbitals), size), key=lambda s: s[::-1])
        rests = [[place[s[:t] + s[t + 1 :]] for t in range(size)] for s in sets]
        levels.append((np.array(sets).T, np.array(rests).T))
        place = {s: index for index, s in enumerate(sets)}

    def minors(phi: np.ndarray) -> np.ndarray:
        found = np.ones((1, batch), complex)
        for column, (rows, rests) in zip(phi.T.copy(), levels, strict=True):
            found = sum((-1) ** t * column[rows[t]] * found[rests[t]] for t in range(len(rows)))
        return found

    done, sums, start = 0, np.zeros((2, 2, orbitals, 2 * orbitals)), time.perf_counter()
    while (spent := time.perf_counter() - start) < seconds:
        phi = np.linalg.qr(rng.normal(size=(2, batch, orbitals, 2 * count)).view(complex))[0]
        w = ci.size * abs((minors(phi[0]).conj() * (ci @ minors(phi[1]).conj())).sum(axis=0)) ** 2
        values = (w[:, None, None] * (phi.conj() @ phi.mT)).view(float)
        sums += values.sum(axis=1), (values * values).sum(axis=1)
        done += batch
    return done / spent


def _on_one_core(*arguments: float) -> float:
    threads = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    command = [sys.executable, "-m", __name__, json.dumps(arguments)]
    root = Path(__file__).parents[1]
    return float(subprocess.check_output(command, env=os.environ | threads, cwd=root))


def _product_rate(effort: Effort) -> Row:
    """Of large square matrices in float64, one on each device at once."""
    with jax.enable_x64(True):
        squares = [jax.device_put(np.ones((2048, 2048)), device) for device in jax.local_devices()]
        times = [
            timed(lambda: jax.block_until_ready([jnp.matmul(a, a) for a in squares]))[0]
            for _ in range(effort.repeats + 1)
        ]
    return Row(
        "Slater, multiply-adds",
        "matrix product",
        [len(squares) * 2048**3 / t for t in times[1:]],
        "/s",
    )


def slater(effort: Effort) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        for orbitals, (target, batch) in list(TARGETS.items())[: 1 if effort.quick else None]:
            np.save(path := Path(folder, "ci.npy"), ci := random_ci(orbitals))
            job, electrons = f"Slater, M = {2 * orbitals}", [orbitals // 2] * 2
            state = {"type": "ci", "path": str(path), "orbitals": orbitals, "electrons": electrons}
            config = {"space": "slater", "state": state, "estimate": "greens_function"}
            methods = ("importance", "direct")[: 1 if effort.quick else None]
            rates = [BatchRate(job, m, config | {"method": m}, 8 * batch, effort) for m in methods]
            theirs = [
                _on_one_core(orbitals, batch, effort.seconds)
                for _ in range(1 if effort.quick else 3)
            ]
            yield (numpy := Row(job, "NumPy, one core", theirs))
            ours, *direct = in_turns(rates, effort)
            yield ours.beside(numpy, f"≥ {target}")
            yield from (row.beside(ours) for row in direct)
            if orbitals >= 12:
                done = [2 * ci.size * rate for rate in ours.values]
                yield (most := _product_rate(effort))
                yield Row(most.job, f"M = {2 * orbitals}", done, "/s").beside(most)
            if orbitals == 14 and sys.platform == "linux":
                used = peak_memory(config | {"samples": 2048})
                yield Row("peak memory", job, [used], "MB", target="≤ 2000")


if __name__ == "__main__":
    print(by_numpy(*json.loads(sys.argv[1])))
