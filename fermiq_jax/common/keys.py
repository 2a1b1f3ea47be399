"""Dotted keys of a config, and the points of a sweep over them."""

import itertools
import re
from collections.abc import Iterator, Mapping, Sequence

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.errors import InputError, KeyPath, under_key

Axes = Mapping[str, Sequence[Unchecked]]


def key_path(name: str) -> KeyPath:
    """state.mu[0] as ("state", "mu", 0)."""
    parts = re.split(r"[.\[]", name.replace("]", ""))
    if len(parts) > limits.CONFIG_DEPTH:
        raise InputError(f"a key may have at most {limits.CONFIG_DEPTH} parts")
    return tuple(int(part) if re.fullmatch("[0-9]{1,9}", part) else part for part in parts)


def keys_of(axis: str) -> list[str]:
    """An axis of a sweep names one key, or several that move together, parted by commas."""
    return [key.strip() for key in axis.split(",")]


def swept_keys(axes: Axes) -> list[str]:
    """Those of every axis."""
    return [key for axis in axes for key in keys_of(axis)]


def grid_indices(axes: Axes) -> Iterator[dict[str, int]]:
    """For each run, the place of its value on each axis. The last axis moves fastest."""
    for indices in itertools.product(*(range(len(values)) for values in axes.values())):
        yield dict(zip(axes, indices, strict=True))


def point_of(axes: Axes, indices: Mapping[str, int]) -> Json:
    """The value of each swept key in one run."""
    point: Json = {}
    for axis, index in indices.items():
        keys = keys_of(axis)
        point |= zip(keys, axes[axis][index] if len(keys) > 1 else [axes[axis][index]], strict=True)
    return point


def at_point(tree: Json, point: Json) -> Json:
    """A config with these values. A section is set before the keys that lie inside it."""
    for key in sorted(point, key=lambda key: len(key_path(key))):
        with under_key(*key_path(key)):
            tree = replaced(tree, key_path(key), point[key])
    return tree


def replaced(tree: Unchecked, key: KeyPath, value: Unchecked) -> Unchecked:
    """A copy of `tree` with one value replaced."""
    if not key:
        return value
    first = key[0]
    if isinstance(first, int) and isinstance(tree, list) and first < len(tree):
        return [*tree[:first], replaced(tree[first], key[1:], value), *tree[first + 1 :]]
    if isinstance(first, str) and isinstance(tree, dict | None):
        return (tree or {}) | {first: replaced((tree or {}).get(first), key[1:], value)}
    raise InputError(f"there is no place {first!r} here to put a value; check the key")
