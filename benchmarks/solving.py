"""Exact diagonalisation, beside SciPy's solver on the finished matrix."""

from collections.abc import Iterator

import jax
from scipy.sparse.linalg import eigsh

import fermiq_jax as fq
from benchmarks.harness import Effort, Row, timed
from fermiq_jax.operators.sectors import on_basis_states, sector_basis


def ground_states(effort: Effort) -> Iterator[Row]:
    """Ours also builds the matrix, and shows that the level is not degenerate."""
    modes = 14 if effort.quick else 20
    job = f"ground state of a t-V chain, M = {modes}"
    ours, theirs = Row(job, "fq.solve", [], "s"), Row(job, "eigsh", [], "s")
    with jax.enable_x64():
        chain = fq.models.kitaev(modes, interaction=1.5)
        matrix = on_basis_states(chain, sector_basis(modes, modes // 2)).matrix()
        for _ in range(effort.repeats):
            seconds, state = timed(lambda: fq.solve(chain, modes // 2))
            ours.values.append(seconds)
            seconds, (levels, _) = timed(lambda: eigsh(matrix, 1, which="SA"))
            theirs.values.append(seconds)
        ours.correct = bool(abs(fq.exact.energy(state, chain) - levels[0]) < 1e-9)
    yield from (theirs, ours.beside(theirs, "≤ 2"))
