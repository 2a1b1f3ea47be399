"""What a device's records cost: the sparse 2-RDM, amplitudes, and ten million shots."""

import functools
import math
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from pfapack.pfaffian import pfaffian

import fermiq_jax as fq
from benchmarks.footprint import peak_memory
from benchmarks.harness import Effort, Row, agrees, timed

RDM_TARGETS = {8: 1e6, 16: 2.5e5, 32: 5e4}


def coin_flips(modes: int, settings: int, shots: int = 1) -> dict[str, np.ndarray]:
    """Records of the state at infinite temperature, whose bits are fair coins."""
    rng = np.random.default_rng(0)
    plain = rng.permuted(np.tile(np.arange(1, 2 * modes + 1, dtype=np.int8), (settings, 1)), axis=1)
    signed = plain * (2 * rng.integers(0, 2, plain.shape, np.int8) - 1)
    bits = rng.integers(0, 2, (settings, shots, modes), np.uint8)
    return {"rotations": signed, "bits": bits if shots > 1 else bits[:, 0]}


def by_bincount(rotations: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """The sums of the strings of four Majoranas alone: no errors, and no entries of the RDM."""
    m = bits.shape[1]
    j, k = np.triu_indices(m, 1)
    choose = np.array([[math.comb(s, i) for s in range(2 * m)] for i in range(1, 5)], np.int32)
    sums = np.zeros(math.comb(2 * m, 4))
    for part in np.array_split(np.arange(len(bits)), -(-len(bits) * len(j) // 2**20)):
        a, b = np.split(rotations[part], 2, axis=1)
        flipped = bits[part].astype(bool) ^ (a < 0) ^ (b < 0) ^ (abs(a) > abs(b))
        low, high = np.minimum(abs(a), abs(b)) - 1, np.maximum(abs(a), abs(b)) - 1
        inner = np.maximum(low[:, j], low[:, k]), np.minimum(high[:, j], high[:, k])
        crossed = (inner[0] < inner[1]) & ((low[:, j] < low[:, k]) == (high[:, j] < high[:, k]))
        ranks = choose[0][np.minimum(low[:, j], low[:, k])] + choose[1][np.minimum(*inner)]
        ranks += choose[2][np.maximum(*inner)] + choose[3][np.maximum(high[:, j], high[:, k])]
        signs = 1.0 - 2 * (flipped[:, j] ^ flipped[:, k] ^ crossed)
        sums += np.bincount(ranks.ravel(), signs.ravel(), len(sums))
    return sums


def sparse_rdm(effort: Effort) -> Iterator[Row]:
    """From arrays to the RDM with its errors. Checking and sorting them is in the time."""
    for modes, target in ({3: 1} if effort.quick else RDM_TARGETS).items():
        count, job = (
            4096 if effort.quick else int(4 * target),
            f"2-RDM of permutations, M = {modes}",
        )
        arrays = coin_flips(modes, count)
        some = [a[: count // 4] for a in arrays.values()]
        rates = [len(some[0]) / timed(lambda s=some: by_bincount(*s))[0] for _ in range(3)]
        theirs = Row(job, "numpy.bincount", rates, "records/s")
        key, mesh = jax.random.key(0), jax.make_mesh((jax.device_count(),), ("all",))

        def ours(arrays: dict = arrays, key: jax.Array = key, mesh: object = mesh) -> fq.Estimate:
            records = fq.Records(**arrays)
            return jax.block_until_ready(fq.estimate.rdm(key, records.space, records, mesh=mesh))

        (first, found), *repeats = (timed(ours) for _ in range(effort.repeats + 1))
        exact = fq.exact.rdm(fq.GaussianState.infinite_temperature(modes))
        rates, correct = (
            [count / t for t, _ in repeats],
            agrees(found.mean, found.error, exact, 400),
        )
        row = Row(job, "fermiq", rates, "records/s", first - repeats[0][0], correct)
        row.target = f"≥ {target:g}"
        yield from (row, theirs.beside(row))


def by_pfapack(points: np.ndarray, walkers: np.ndarray) -> np.ndarray:
    sums = np.zeros(len(walkers), complex)
    for n, m in zip(*map(np.asarray, fq.correlations_from_x(points)), strict=True):
        holes = np.eye(len(n)) - n.T
        z, root = -np.linalg.solve(holes, m), np.linalg.det(holes).real ** 0.5
        for index, phi in enumerate(walkers.conj()):
            a = (phi.T @ z @ phi).astype(complex)
            sums[index] += root * pfaffian((a - a.T) / 2)
    return sums


def amplitudes(effort: Effort) -> Iterator[Row]:
    """The state is (|0⟩ + |ψ⟩)/√2 for a determinant ψ, at half filling."""
    for modes in (4,) if effort.quick else (8, 16):
        key, job, rng = jax.random.key(0), f"amplitudes, M = {modes}", np.random.default_rng(0)
        psi = np.zeros(2**modes)
        psi[[0, 2**modes - 2 ** (modes // 2)]] = 0.5**0.5
        records = fq.simulate_records(key, fq.StateVector(psi), 2048)
        noise = rng.normal(size=(2, 8 if effort.quick else 256, modes, modes // 2))
        walkers = np.linalg.qr(np.eye(modes, modes // 2) + 0.1 * (noise[0] + 1j * noise[1]))[0]
        few = np.asarray(records.points[:4], float), walkers
        rates = [4 * len(walkers) / timed(lambda f=few: by_pfapack(*f))[0] for _ in range(3)]
        yield (theirs := Row(job, "loop over pfapack", rates, "overlaps/s"))
        mesh = jax.make_mesh((jax.device_count(),), ("all",))
        ours = functools.partial(
            fq.estimate.amplitudes, key, records.space, records, walkers, mesh=mesh
        )
        (first, found), *repeats = (
            timed(lambda ours=ours: jax.block_until_ready(ours()))
            for _ in range(effort.repeats + 1)
        )
        exact = np.linalg.det(walkers[:, : modes // 2]).conj()
        rates = [len(records) * len(walkers) / t for t, _ in repeats]
        correct = agrees(found.mean, found.error, exact)
        row = Row(job, "fermiq", rates, "overlaps/s", first - repeats[0][0], correct)
        yield row.beside(theirs, "≥ 100")


def many_shots(effort: Effort) -> Iterator[Row]:
    shapes = [] if effort.quick or sys.platform != "linux" else [(10**4, 1000), (10**7, 1)]
    for settings, shots in shapes:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "records.npz"), **coin_flips(8, settings, shots))
            config = {"state": {"type": "records", "path": str(path)}, "estimate": "rdm2"}
            code = f"2-RDM, M = 8, {settings:,} × {shots:,} shots"
            yield Row("peak memory", code, [peak_memory(config)], "MB", target="≤ 1000")
