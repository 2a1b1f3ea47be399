"""Chosen settings at scale, each job in a process of its own so that its memory shows.

The shots follow the uniform law. Nearly all are then distinct, which is the most work.
"""

import itertools
import json
import math
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import fermiq_jax as fq
from benchmarks.harness import Effort, Row, agrees, timed


def uniform_shots(settings: int, shots: int, orbitals: int) -> np.ndarray:
    """At half filling, in blocked order."""
    half = np.broadcast_to(np.arange(orbitals) % 2 == 0, (settings, shots, 2, orbitals))
    return np.random.default_rng(0).permuted(half, axis=-1).reshape(settings, shots, -1)


def lattice(
    shape: tuple[int, int], shots: int
) -> tuple[fq.InteractingHamiltonian, np.ndarray, int, float]:
    sites = np.arange(math.prod(shape)).reshape(shape[::-1])
    u = np.tile(np.eye(sites.size), (5, 1, 1))
    for setting, (lines, first) in enumerate(itertools.product((sites, sites.T), (0, 1)), 1):
        for bond in zip(lines[first:-1:2].ravel(), lines[first + 1 :: 2].ravel(), strict=True):
            u[setting][np.ix_(bond, bond)] = np.array([[1, 1], [1, -1]]) / 2**0.5
    return fq.models.hubbard(shape, interaction=4.0), u, shots, sites.size


def chain_of_hydrogen(
    atoms: int, settings: int, shots: int
) -> tuple[fq.InteractingHamiltonian, np.ndarray, int, float]:
    """With the largest terms of its double factorisation, each measured in its own basis."""
    from benchmarks.molecules import integrals

    _, h, eri = integrals(f"H{atoms}")
    values, vectors = np.linalg.eigh(eri.reshape(atoms**2, -1))
    terms = vectors.T[1 - settings :].reshape(-1, atoms, atoms)
    terms = (terms + terms.mT) / 2
    eri = np.einsum("k,kpq,krs->pqrs", values[1 - settings :], terms, terms)
    u = np.linalg.eigh([h, *terms])[1].mT
    alike = (atoms / 2 - 1) / (atoms - 1) / 2
    hot = h.trace() + np.einsum("ppqq", eri) * (1 / 4 + alike) - np.einsum("pqqp", eri) * alike
    return fq.interop.from_integrals(h, eri), u, shots, hot


JOBS = {
    "Hubbard 2 × 2, 5 settings of 10³ shots": lambda: lattice((2, 2), 1000),
    "Hubbard 4 × 1, 5 settings of 10⁵ shots": lambda: lattice((4, 1), 10**5),
    "Hubbard 8 × 4, 5 settings of 10⁶ shots": lambda: lattice((8, 4), 10**6),
    "H16, 100 settings of 10⁴ shots": lambda: chain_of_hydrogen(16, 100, 10**4),
}


def chosen_settings(effort: Effort) -> Iterator[Row]:
    """From raw shots to the energy."""
    for job in (
        [] if sys.platform != "linux" else list(JOBS)[slice(1) if effort.quick else slice(1, None)]
    ):
        command = [sys.executable, "-m", "benchmarks.chosen", job]
        seconds, mebibytes, correct = json.loads(subprocess.check_output(command))
        yield Row(job, "fermiq", [seconds], "s", correct=correct)
        yield Row(job, "peak memory", [mebibytes], "MiB")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    hamiltonian, unitaries, count, exact = JOBS[sys.argv[1]]()
    data = uniform_shots(len(unitaries), count, unitaries.shape[-1])
    design = fq.experiment.fixed(unitaries=unitaries, spin_order="blocked")

    def energy(estimator: Callable = fq.estimate.energy) -> fq.Estimate:
        records = design.records(data, "left")
        return estimator(jax.random.key(0), records.space, records, hamiltonian)

    spent, found = timed(energy)
    # getrusage would count the memory of the process that started this one.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024
    print(json.dumps([spent, peak, agrees(found.mean, found.error, exact)]))
