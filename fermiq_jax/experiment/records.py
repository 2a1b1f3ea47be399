"""Measurement records of an unknown state."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fermiq_jax import limits
from fermiq_jax.engine.samplers import Sample, Sampler
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import (
    ArrayLike,
    concrete,
    einsum,
    lanes_first,
    real_dtype,
)
from fermiq_jax.kernels.tile import Tile, tile_rows
from fermiq_jax.spaces.coordinates import from_interleaved, pair_order
from fermiq_jax.spaces.phase_space import PhaseSpace

_ORTHOGONALITY = 1e-4


class Records(eqx.Module, Stored):
    """Measurement records. Each is an orthogonal O and the occupations b of the modes of γ′ = Oγ.

    Its point X = Oᵀ X_b O, with X_b[j, M+j] = 1 − 2b_j, lies in the pure space. `bits` is (T, M).
    `rotations` is (T, 2M, 2M), or (T, 2M) for signed permutations counted from 1: an entry ±q in
    place p means γ′_p = ±γ_q−1. `order` is "block", or OpenFermion's "interleaved".

    >>> fq.Records([np.eye(2)], [[1]]).points.tolist()
    [[[0.0, -1.0], [1.0, 0.0]]]
    """

    rotations: Float[Array, "rows n n"] | Int[Array, "rows n"]
    bits: Bool[Array, "rows m"]

    def __init__(
        self, rotations: ArrayLike, bits: ArrayLike, order: str = "block", *, first: int = 0
    ) -> None:
        if order not in ("block", "interleaved"):
            raise InputError(f"order must be block or interleaved, not {order!r}", "order")
        known = concrete(rotations), concrete(bits)
        check_record_shapes(np.shape(rotations), np.shape(bits))
        if known[0] is not None and known[1] is not None:
            rotations, bits = _checked_records(known[0], known[1], first)
        rotations, self.bits = jnp.asarray(rotations), jnp.asarray(bits).astype(bool)
        if rotations.ndim == 3:
            rotations = rotations.astype(real_dtype())
            self.rotations = rotations if order == "block" else from_interleaved(rotations)
        else:
            rotations = rotations.astype(jnp.int32)
            self.rotations = rotations if order == "block" else _block_permutations(rotations)

    @classmethod
    def from_permutations(
        cls, permutations: ArrayLike, signs: ArrayLike, bits: ArrayLike, order: str = "block"
    ) -> Self:
        """Records with γ′_p = signs[p] γ_permutations[p], counted from 0. Both are (T, 2M).

        >>> fq.Records.from_permutations([[1, 0]], [[1, -1]], [[0]]).rotations.tolist()
        [[2, -1]]
        """
        return cls(signed_permutations(np.asarray(permutations), np.asarray(signs)), bits, order)

    @property
    def space(self) -> PhaseSpace:
        """The pure space of M modes."""
        return PhaseSpace.pure(self.bits.shape[-1])

    @property
    def points(self) -> Float[Array, "rows n n"]:
        """X for every record."""
        return lanes_first(record_points(self.rotations, self.bits))

    def __len__(self) -> int:
        return len(self.bits)

    def sampler(self, start: int, stop: int) -> "Shots":
        return Shots(self.rotations, self.bits)


class Shots(Sampler):
    rotations: Any
    bits: Any

    def draw(self, tile: Tile) -> Sample:
        rows = tile_rows(tile, len(self.bits))
        return Sample(
            tile.stage(lambda o, b: record_points(o[rows], b[rows]), self.rotations, self.bits)
        )


def record_points(rotations: Array, bits: Bool[Array, "rows m"]) -> Float[Array, "n n rows"]:
    o, m = dense_rotations(rotations), bits.shape[1]
    signs = jnp.where(bits, -1, 1).astype(o.dtype)
    half = einsum("tjp,tjq->pqt", o[:, :m] * signs[..., None], o[:, m:])
    return half - half.swapaxes(0, 1)


def dense_rotations(rotations: Array) -> Float[Array, "rows n n"]:
    if rotations.ndim == 3:
        return rotations
    n, dtype = rotations.shape[-1], real_dtype()
    signs = jnp.sign(rotations).astype(dtype)[..., None]
    return signs * jax.nn.one_hot(jnp.abs(rotations) - 1, n, dtype=dtype)


def signed_permutations(permutations: np.ndarray, signs: np.ndarray, first: int = 0) -> np.ndarray:
    if permutations.shape != signs.shape or signs.ndim != 2:
        raise InputError("permutations and signs must both have shape (T, 2M)", "signs")
    _require_all(np.isin(signs, (-1, 1)).all(axis=1), first, "a sign other than ±1", "signs")
    _require_all((permutations >= 0).all(axis=1), first, "a negative index", "permutations")
    return (permutations.astype(float) + 1) * signs


def check_record_shapes(rotations: tuple[int, ...], bits: tuple[int, ...]) -> None:
    if len(bits) != 2 or not all(bits):
        raise InputError(f"bits must have shape (T, M), with T ≥ 1, not {bits}", "bits")
    count, n = bits[0], 2 * bits[1]
    limits.require(bits[1], limits.MODES, "the number of modes", "bits")
    if rotations not in ((count, n, n), (count, n)):
        raise InputError(
            f"bits of shape {bits} need rotations of shape {(count, n, n)}, or {(count, n)} for "
            f"signed permutations, not {rotations}",
            "rotations",
        )


def _checked_records(o: np.ndarray, bits: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    if o.dtype.kind not in "biufc" or bits.dtype.kind not in "biuf":
        raise InputError("rotations and bits must be arrays of numbers")
    _require_all(np.isin(bits, (0, 1)).all(axis=1), first, "a bit other than 0 or 1", "bits")
    real = np.abs(o.imag).reshape(len(o), -1).max(axis=1) <= _ORTHOGONALITY
    o, n = o.real.astype(float), o.shape[-1]
    if o.ndim == 2:
        valid = (np.sort(np.abs(o)) == np.arange(1, n + 1)).all(axis=1)
        fault = f"no signed permutation of 1 … {n}"
    else:
        with np.errstate(invalid="ignore", over="ignore"):
            valid = np.abs(o @ o.mT - np.eye(n)).max(axis=(1, 2)) <= _ORTHOGONALITY
        fault = f"a rotation that is not real and orthogonal to {_ORTHOGONALITY}"
    _require_all(valid & real, first, fault, "rotations")
    return o, bits


def _require_all(valid: np.ndarray | np.bool, first: int, fault: str, key: str) -> None:
    if not valid.all():
        record = first + int(np.argmin(valid))
        raise InputError(f"record {record} (from 0) has {fault}; correct or remove it", key)


def _block_permutations(signed: Int[Array, "rows n"]) -> Int[Array, "rows n"]:
    n = signed.shape[-1]
    order, flips = pair_order(n // 2), np.resize([1, -1], n)
    source = jnp.abs(signed) - 1
    renamed = jnp.sign(signed) * flips[None] * jnp.asarray((order + 1) * flips)[source]
    return renamed[:, np.argsort(order)].astype(jnp.int32)
