"""From a config and its overrides to one checked `Config` for each run of the sweep."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pydantic import ValidationError

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.common.keys import (
    at_point,
    grid_indices,
    key_path,
    keys_of,
    point_of,
    replaced,
    swept_keys,
)
from fermiq_jax.config import values as v
from fermiq_jax.config.document import (
    Document,
    from_python,
    parse_yaml,
    plain_name,
    read_document,
)
from fermiq_jax.config.schema import Config, plain
from fermiq_jax.errors import InputError, KeyPath, under_key

ConfigSource = str | Path | Mapping[str, Unchecked]
Overrides = Sequence[str] | Mapping[str, Unchecked]


@dataclass(frozen=True)
class Run:
    """One point of a sweep."""

    config: Config
    swept: dict[str, Unchecked]
    document: Document
    indices: dict[str, int]

    @contextmanager
    def locating(self) -> Iterator[None]:
        """Add the file, the line and the key to any bad input met inside."""
        try:
            yield
        except InputError as error:
            raise _locate(self.document, self.indices, error) from None


@dataclass(frozen=True)
class Sweep:
    """`config` is complete enough to repeat all the runs."""

    name: str
    config: dict[str, Unchecked]
    runs: list[Run]


def load_sweep(
    source: ConfigSource, overrides: Overrides = (), defaults: Json | None = None
) -> Sweep:
    """Read a config, apply its overrides, and check each combination of its sweep."""
    document = Document({}) if isinstance(source, Mapping) else read_document(source)
    try:
        tree = from_python(source) if isinstance(source, Mapping) else document.tree
        if not isinstance(tree, dict):
            raise InputError("a config is a set of keys, such as 'modes: 3' and 'estimate: volume'")
        document.tree = (defaults or {}) | tree | {"sweep": _axes(tree.get("sweep"))}
        for name, value in _parsed(overrides):
            _override(document, name, value)
        axes = document.tree["sweep"]
        limits.require(
            math.prod(map(len, axes.values())), limits.RUNS, "the number of runs", "sweep"
        )
    except InputError as error:
        raise document.locate(error) from None
    context = {"folder": document.folder, "matrices": {}}
    runs = [_run(document, indices, context) for indices in grid_indices(axes)]
    read = {
        axis: list({r.indices[axis]: _row(axis, r.swept) for r in runs}.values()) for axis in axes
    }
    return Sweep(Path(document.name).stem, plain(runs[0].config) | {"sweep": read}, runs)


def _row(axis: str, point: Json) -> Unchecked:
    """A point's entry on one axis: a value, or a list of them for keys that move together."""
    values = [point[key] for key in keys_of(axis)]
    return values if len(values) > 1 else values[0]


def _axes(sweep: Unchecked, prefix: str = "") -> dict[str, list[Unchecked]]:
    if not isinstance(sweep, dict | None):
        raise InputError("give a list of values for each key, such as {k: [0, 1]}", "sweep")
    axes: dict[str, list[Unchecked]] = {}
    for given, values in (sweep or {}).items():
        keys = [prefix + key for key in keys_of(given)]
        name = ", ".join(keys)
        if values in ([], None) or any(key_path(key)[0] == "sweep" for key in keys):
            raise InputError("give each key of the config one list of values", "sweep", name)
        if len(keys) > 1:
            found = {name: _rows(name, values)}
        elif isinstance(values, dict) and values.keys() & {"from", "to", "points"}:
            with under_key("sweep", name):
                found = {name: v.spaced(values)}
        elif isinstance(values, dict):
            found = _axes(values, f"{name}.")
        else:
            found = {name: values if isinstance(values, list) else [values]}
        paths = [*map(key_path, [*swept_keys(axes), *swept_keys(found)])]
        if len(set(paths)) < len(paths):
            raise InputError("give each key of the config one list of values", "sweep", name)
        axes |= found
    return axes


def _rows(axis: str, rows: Unchecked) -> list[Unchecked]:
    width = len(keys_of(axis))
    for index, row in enumerate(rows if isinstance(rows, list) else [None]):
        if not isinstance(row, list) or len(row) != width:
            problem = f"these {width} keys move together, so each point is a list of {width} values"
            raise InputError(f"{problem}, in their order", "sweep", axis, index)
    return rows


def _parsed(overrides: Overrides) -> Iterator[tuple[str, Unchecked]]:
    if isinstance(overrides, Mapping):
        yield from from_python(overrides).items()
        return
    for text in [overrides] if isinstance(overrides, str) else overrides:
        name, equals, value = text.partition("=")
        if not (equals and name.strip()):
            raise InputError(f"--set {text} needs the form KEY=VALUE, such as samples=1e5")
        yield plain_name(name), parse_yaml(value, f"--set {name}")[0]


def _override(document: Document, name: str, value: Unchecked) -> None:
    """Setting a swept key takes it out of the sweep. A key of a swept section is set in each."""
    key = key_path(name)
    if key[0] == "sweep" and len(key) > 1:
        key = "sweep", ", ".join(keys_of(name.removeprefix("sweep.")))
    document.places = {k: v for k, v in document.places.items() if k[: len(key)] != key}
    document.places[key] = f"{document.name}, --set {name}"
    axes = {}
    with under_key(*key):
        for axis, values in document.tree["sweep"].items():
            points = [point_of({axis: values}, {axis: index}) for index in range(len(values))]
            points = [_overridden(point, key, value) for point in points]
            if left := ", ".join(points[0]):
                axes[left] = [_row(left, point) for point in points]
        tree = replaced(document.tree | {"sweep": axes}, key, value)
    document.tree = tree | {"sweep": _axes(tree["sweep"])}


def _overridden(point: Json, key: KeyPath, value: Unchecked) -> Json:
    kept = {}
    for name, own in point.items():
        path = key_path(name)
        if path[: len(key)] != key:
            inside = key[: len(path)] == path
            kept[name] = replaced(own, key[len(path) :], value) if inside else own
    return kept


def _run(document: Document, indices: dict[str, int], context: dict[str, Unchecked]) -> Run:
    point = point_of(document.tree["sweep"], indices)
    try:
        config = _validated(at_point(document.tree | {"sweep": {}}, point), context)
    except InputError as error:
        raise _locate(document, indices, error) from None
    values = plain(config)
    return Run(config, {name: _at(values, key_path(name)) for name in point}, document, indices)


def _validated(tree: dict[str, Unchecked], context: dict[str, Unchecked]) -> Config:
    try:
        return Config.model_validate(tree, context=context)
    except ValidationError as failure:
        first = failure.errors()[0]
        cause = first.get("ctx", {}).get("error", first["msg"].lower())
        raise InputError(str(cause), *first["loc"], *getattr(cause, "key", ())) from None


def _at(tree: Unchecked, key: KeyPath) -> Unchecked:
    for part in key:
        if isinstance(tree, dict):
            tree = tree.get(part)
        elif isinstance(tree, list) and isinstance(part, int) and part < len(tree):
            tree = tree[part]
    return tree


def _locate(document: Document, indices: dict[str, int], error: InputError) -> InputError:
    """A swept value is found in the sweep, not where its key usually stands."""
    swept = [
        (key_path(key), name, index) for name, index in indices.items() for key in keys_of(name)
    ]
    for key, name, index in reversed(sorted(swept, key=lambda entry: len(entry[0]))):
        misspelt = str(error).startswith("unknown key") and key[: len(error.key)] == error.key
        if misspelt or error.key[: len(key)] == key:
            keys = ("sweep", name, index), ("sweep", name), ("sweep",)
            place = next((document.places[k] for k in keys if k in document.places), document.name)
            return dataclasses.replace(document, places={(): place}).locate(error)
    if any(indices.values()):
        at = ", ".join(f"value {index + 1} of {name}" for name, index in indices.items())
        error = InputError(f"{error} (in the sweep, at {at})", *error.key)
    return document.locate(error)
