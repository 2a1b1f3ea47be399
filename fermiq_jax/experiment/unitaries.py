"""Orbital rotations in records: one unitary u for each species, with a′_j = Σ u_ji a_i."""

from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Int

from fermiq_jax import limits
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.ensemble import strays
from fermiq_jax.kernels.arrays import lanes_last
from fermiq_jax.kernels.determinants import split
from fermiq_jax.spaces.slater import SlaterSpace

Unitaries = Complex[Any, "rows species orbitals orbitals"]
_ADVICE = (
    "the moment formula needs Haar unitaries, drawn apart for each spin, such as fermiq design "
    "writes"
)


def unitary_shape(given: tuple[int, ...], bits: tuple[int, ...], indexed: bool) -> tuple[int, ...]:
    """With an axis for the species."""
    count, modes = given[0] if indexed and given else bits[0], bits[-1]
    limits.require(modes, limits.MODES, "the number of modes", "bits")
    shapes = [(count, modes, modes), *[(count, 2, modes // 2, modes // 2)] * (1 - modes % 2)]
    if given not in (*shapes, (count, 1, modes, modes)):
        fix = " (each spin needs a rotation of its own)" * (given == (count, *[modes / 2] * 2))
        wanted = " or ".join(map(str, shapes))
        message = f"bits of shape {bits} need unitaries of shape {wanted}, not {given}{fix}"
        raise InputError(message, "unitaries")
    return given if len(given) == 4 else (count, 1, modes, modes)


def as_given(u: Unitaries) -> Any:
    return u[:, 0] if u.shape[1] == 1 else u


def on_all_modes(u: Complex[np.ndarray, "species orbitals orbitals"]) -> np.ndarray:
    whole = np.zeros((len(u) * u.shape[-1],) * 2, complex)
    for spin, block in enumerate(u):
        whole[spin :: len(u), spin :: len(u)] = block
    return whole


def filled_orbitals(u: Unitaries, bits: Bool[Any, "rows m"], space: SlaterSpace) -> Any:
    """The filled orbitals of each record, lanes last."""
    blocks = []
    for spin, count in enumerate(space.counts):
        rows = jnp.argsort(~bits[:, spin :: len(space.counts)], axis=1)[:, :count]
        phi = jnp.take_along_axis(u[:, spin], rows[..., None], axis=1).conj().mT
        blocks.append(split(lanes_last(phi)))
    return space.assemble(blocks)


def sector_numbers(bits: np.ndarray, species: int) -> Int[np.ndarray, "shots"]:
    counts = (bits != 0).reshape(len(bits), -1, species).sum(axis=1)
    return np.ravel_multi_index(tuple(counts.T), (bits.shape[1] // species + 1,) * species)


def sector_of(electrons: Any, orbitals: int, species: int) -> SlaterSpace | None:
    if electrons is None:
        return None
    if len((space := SlaterSpace(orbitals, electrons)).counts) != species:
        form = ("one number", "(up, down)")[species - 1]
        raise InputError(f"for these unitaries, give electrons as {form}", "electrons")
    return space


def commonest(shots: np.ndarray, orbitals: int, species: int) -> SlaterSpace:
    """The sector that clearly has the most `shots`, which are listed by `sector_numbers`."""
    order = np.argsort(-shots, kind="stable")[:4]
    sectors = [
        SlaterSpace(orbitals, s)
        for s in np.transpose(np.unravel_index(order, (orbitals + 1,) * species))
    ]
    if 2 * shots[order[0]] <= shots.sum() and shots[order[0]] < 2 * shots[order[1]]:
        pairs = zip(sectors, shots[order] / shots.sum(), strict=True)
        shares = ", ".join(f"{share:.0%} have {s.electrons}" for s, share in pairs if share)
        fix = "give electrons, as the state was prepared"
        raise InputError(f"the shots show no clear number of particles: {shares}; {fix}")
    return sectors[0]


def report_dropped(dropped: int, kept: int, space: SlaterSpace) -> None:
    if not kept:
        raise InputError(f"no shot has {space.electrons} electrons; check them", "electrons")
    if dropped:
        whole = dropped + kept
        warn(
            f"{dropped:,} of {whole:,} shots ({dropped / whole:.1%}) have the wrong number of "
            f"particles, not {space.electrons}, and were dropped"
        )


def fault_of_unitaries(u: Unitaries, shots: int) -> str | None:
    """For Hermitian A with no trace, Σ_j (u A u†)_jj² / Tr A² has the mean 1 / (L + 1)."""
    if u.shape[-1] == 1 or shots == 1:
        return None
    if len(u) == 1:
        look = f"all {shots:,} shots share one rotation"
    elif not (look := _look(u)):
        # A valid ensemble looks the same from any of its members.
        if len(u) < 4 or not _look(u[1:] @ u[0].conj().mT):
            return None
        look = "they resemble one another, or keep to a subgroup"
    return f"the unitaries are not an ensemble that can be used: {look}; {_ADVICE}"


def _look(u: Unitaries) -> str:
    (count, species, size, _), sums, overall = u.shape, 0, []
    for part in np.array_split(u, -(-u.size // 2**18)):
        shares = _shares(part.astype(complex))
        sums += np.stack([shares.sum(axis=0), (shares * shares).sum(axis=0)])  # type: ignore[assignment]
        overall.append(_by_kind(shares))
    (means, squares), kinds, factor = (
        np.divide(sums, count),
        np.concatenate(overall),
        1 / (size + 1),
    )
    if count > 2 and species == 2 and np.allclose(abs(u[:, 0]), abs(u[:, 1]), atol=1e-3):
        return "both spins are turned alike"
    if count > 2 and kinds[..., 2].max(axis=0).min() < 1e-6:
        return "they are real, or only permute the orbitals"
    if count > 2 and (apart := np.argwhere(means + means.mT < 1e-8)).size:
        p, q = apart[0, 1:]
        return f"they never mix orbitals {p} and {q} (for two spins, give (T, 2, L, L))"
    if _far(kinds, factor).any():
        ratios = kinds.mean(axis=0) / factor
        spin, kind = np.unravel_index(abs(ratios - 1).argmax(), ratios.shape)
        what = ("occupations", "real parts", "imaginary parts")[kind]
        return f"they measure {what} {ratios[spin, kind]:.3g} times as much as they should"
    if (far := strays(means, squares, count, factor)).any():
        spin, p, q = np.unravel_index(np.argmax(far * abs(means - factor)), far.shape)
        ratio = means[spin, p, q] / factor
        return f"they measure a†_{p} a_{q} {ratio:.3g} times as much as they should"
    if species == 2 and _far(kinds[:, 0] * kinds[:, 1], factor**2).any():
        return "those of the two spins depend on each other"
    return ""


def _far(shares: np.ndarray, expected: float) -> np.ndarray:
    return strays(shares.mean(axis=0), (shares * shares).mean(axis=0), len(shares), expected)


def _shares(u: Unitaries) -> np.ndarray:
    """Of occupations on the diagonal, of real parts above it, and of imaginary parts below."""
    size, chances = u.shape[-1], abs(u) ** 2
    whole, turning = chances.mT @ chances, ((u * u).mT @ (u * u).conj()).real
    shares = np.where(np.tri(size, dtype=bool), whole - turning, whole + turning)
    return np.where(np.eye(size, dtype=bool), (whole - 1 / size) / (1 - 1 / size), shares).clip(
        0, 1
    )


def _by_kind(shares: np.ndarray) -> np.ndarray:
    below = np.tri(size := shares.shape[-1], k=-1, dtype=bool)
    masks: Iterable[np.ndarray] = np.eye(size, dtype=bool), below.T, below
    return np.stack([shares[..., mask].mean(axis=-1) for mask in masks], axis=-1)
