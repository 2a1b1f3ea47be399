"""The same sweep by the C++ kernels of lattice.cc, for real or complex matrices."""

from collections.abc import Sequence

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.kernels.native.forms import call
from fermiq_jax.simulate.determinant.slices import Slices
from fermiq_jax.simulate.determinant.sweep import Bridge, Chain, Fields, Seen, reversed_chain

_SCRATCH_MATRICES = 9


def start(build: str, slices: Slices, fields: Fields, edges: Array, blocks: int) -> Chain:
    """As `sweep.start`."""
    kind = slices.x.dtype
    results = [((slices.spins, slices.sites, slices.sites), kind), ((), kind), ((), fields.dtype)]
    rights, (greens, phase, log_size) = _call(
        "stack", build, slices, fields, edges, blocks, results
    )
    return Chain(fields, edges, rights, greens, slices.phase_of_weight(phase), log_size)


def sweep(
    build: str, slices: Slices, chain: Chain, thresholds: Fields, bridge: Bridge
) -> tuple[Chain, Seen]:
    """As `sweep.sweep`."""
    points = len(chain.edges) - 1
    blocks = chain.rights[0].shape[1]
    real, kind = thresholds.dtype, slices.x.dtype
    results = [(thresholds.shape, real), ((), real), ((points, *chain.greens.shape), kind)]
    results += [((points,), kind), ((blocks, slices.spins), real)]
    more = *chain.rights, chain.greens, chain.phase, thresholds, bridge
    rights, found = _call("sweep", build, slices, *chain[:2], blocks, results, *more)
    fields, log_size, greens, phases, drifts = found
    seen = Seen(greens, slices.phase_of_weight(phases), drifts)
    return reversed_chain(slices, fields, chain.edges, rights, seen, log_size), seen


def _call(
    entry: str,
    build: str,
    slices: Slices,
    fields: Fields,
    edges: Array,
    blocks: int,
    results: Sequence[tuple[tuple[int, ...], DTypeLike]],
    *more: Numbers,
) -> tuple[PyTree, list[Array]]:
    # Rows hold whole vectors. A stride that is a power of two would crowd a few sets of the cache.
    stride = 16 * -(-slices.sites // 16)
    stride += 16 * (stride % 64 == 0)
    kind = slices.x.dtype
    stack = [
        ((slices.spins, blocks, 2, stride, stride), kind),
        ((slices.spins, blocks, slices.sites + 1), fields.dtype),
    ]
    every = [*stack, ((_SCRATCH_MATRICES, stride, stride), kind), *results]
    arguments = slices.x, slices.y, slices.couplings.astype(kind), fields, edges, *more
    entry = "complex_" * np.iscomplexobj(slices.x) + entry
    matrices, logs, _, *rest = call(build, entry, every, *arguments)
    return (matrices, logs), rest
