"""The rotations of records: orthogonal matrices, signed permutations counted from 1, or unitaries.

Unitaries are those with four axes.
"""

import numpy as np
from jaxtyping import Bool, Float

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import Numbers, einsum, in_precision, namespace, real_dtype
from fermiq_jax.errors import InputError
from fermiq_jax.spaces.coordinates import pair_order

TOLERANCE = 1e-4


def record_points(rotations: Numbers, bits: Bool[Numbers, "rows m"]) -> Float[Numbers, "n n rows"]:
    """X = Oᵀ X_b O for each row, lanes last."""
    o = dense_rotations(rotations)
    m = bits.shape[1]
    xp = namespace(rotations, bits)
    signed = o[:, :m] * xp.where(bits, -1, 1).astype(o.dtype)[..., None]
    if xp is np:
        half = np.moveaxis(signed.mT.astype(float) @ o[:, m:], 0, -1)
    else:
        half = einsum("tjp,tjq->pqt", signed, o[:, m:])
    return half - half.swapaxes(0, 1)


def dense_rotations(rotations: Numbers) -> Float[Numbers, "rows n n"]:
    """As matrices, whichever form they have."""
    if rotations.ndim == 3:
        return in_precision(rotations)
    xp = namespace(rotations)
    places = np.arange(1, rotations.shape[-1] + 1, dtype=np.int32)
    hits = xp.abs(rotations)[..., None] == places[None, None]
    return xp.where(hits, xp.sign(rotations)[..., None], 0).astype(real_dtype())


def signed_permutations(permutations: np.ndarray, signs: np.ndarray, first: int = 0) -> np.ndarray:
    """From permutations counted from 0 and their signs, to one array counted from 1."""
    if permutations.shape != signs.shape or signs.ndim != 2:
        raise InputError("permutations and signs must both have shape (T, 2M)", "signs")
    require_all((signs == 1) | (signs == -1), first, "a sign other than ±1", "signs")
    require_all(permutations >= 0, first, "a negative index", "permutations")
    return (permutations + np.int32(1)) * signs.real.astype(np.int8)


def check_bits(bits: tuple[int, ...], indexed: bool) -> None:
    """Refuse a shape that is no table of outcomes."""
    if len(bits) not in ((2,) if indexed else (2, 3)) or not all(bits):
        wanted = "(R, M) beside setting" if indexed else "(T, M) or (T, shots, M)"
        raise InputError(f"bits must have shape {wanted}, with no empty axis, not {bits}", "bits")


def check_shapes(rotations: tuple[int, ...], bits: tuple[int, ...], indexed: bool) -> None:
    """Refuse rotations and bits whose shapes do not match."""
    check_bits(bits, indexed)
    count = rotations[0] if indexed and rotations else bits[0]
    n = 2 * bits[-1]
    limits.require(bits[-1], limits.MODES, "the number of modes", "bits")
    if rotations not in ((count, n, n), (count, n)):
        raise InputError(
            f"bits of shape {bits} need rotations of shape {(count, n, n)}, or {(count, n)} for "
            f"signed permutations, not {rotations}",
            "rotations",
        )


def require_rotations(o: np.ndarray, first: int) -> None:
    """Refuse what is not orthogonal, unitary or a signed permutation."""
    n = o.shape[-1]
    if o.ndim == 4:
        with np.errstate(invalid="ignore", over="ignore"):
            valid = np.abs(o @ o.conj().mT - np.eye(n)) <= TOLERANCE
        require_all(valid, first, f"a matrix that is not unitary to {TOLERANCE}", "unitaries")
        return
    if np.iscomplexobj(o):
        require_all(abs(o.imag) <= TOLERANCE, first, "a rotation that is not real", "rotations")
    if o.ndim == 2:
        valid = np.sort(np.abs(o.real.astype(np.result_type(o.real, np.int32)))) == 1 + np.arange(n)
        require_all(valid, first, f"no signed permutation of 1 … {n}", "rotations")
        return
    o = np.ascontiguousarray(o.real, float)
    with np.errstate(invalid="ignore", over="ignore"):
        valid = np.abs(o @ o.mT - np.eye(n)) <= TOLERANCE
    require_all(valid, first, f"a rotation that is not orthogonal to {TOLERANCE}", "rotations")


def require_all(valid: Bool[np.ndarray, "rows ..."], first: int, problem: str, key: str) -> None:
    """Refuse the first record that is not valid, by its number."""
    if not valid.all():
        record = first + int(np.argwhere(~valid)[0, 0])
        raise InputError(f"record {record} (from 0) has {problem}; correct or remove it", key)


def in_block_order(o: Numbers, order: str) -> Numbers:
    """As int32 or floats, from checked rotations in that order of the Majoranas."""
    if order not in ("block", "interleaved"):
        raise InputError(f"order must be block or interleaved, not {order!r}", "order")
    if o.ndim == 4:
        if order != "block":
            raise InputError("unitaries have no order of Majoranas; leave it out", "order")
        return o
    o, xp, n = o.real, namespace(o), o.shape[-1]
    o = o.astype(np.int32 if o.ndim == 2 else o.dtype.name if o.dtype.kind == "f" else float)
    if order == "block":
        return o
    place = pair_order(n // 2)
    flips = np.resize(np.array([1, -1], o.dtype), n)
    back = np.argsort(place)
    if o.ndim == 3:
        return (o * np.outer(flips, flips)[None])[:, back][:, :, back]
    renamed = xp.sign(o) * flips[None] * xp.asarray((place + 1) * flips)[xp.abs(o) - 1]
    return renamed[:, back].astype(np.int32)


def as_permutations(o: np.ndarray) -> np.ndarray | None:
    """Signed permutations, even if they were given as matrices. None for other rotations."""
    if o.ndim == 2:
        return o.real.astype(np.int32)
    if o.ndim == 4 or any(
        np.abs(part.real - np.rint(part.real + 0.0)).max() > TOLERANCE for part in (o[:1], o)
    ):
        return None
    return (np.rint(o.real + 0.0) @ np.arange(1.0, o.shape[-1] + 1)).astype(np.int32)
