"""Counts of outcomes, as Qiskit, Cirq and Braket give them."""

import collections
import functools
import json
import numbers
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.inputs.text import at_line, parse_number, read_text


def read_counts(path: str | Path) -> Unchecked:
    """The contents of a JSON file of counts."""

    def unique(pairs: list[tuple[str, Unchecked]]) -> dict[str, Unchecked]:
        keys = collections.Counter(key for key, _ in pairs)
        if len(keys) < len(pairs):
            twice = f"{keys.most_common(1)[0][0]!r:.60}"
            raise InputError(f"{path}: one circuit has the outcome {twice} twice; add them up")
        return dict(pairs)

    try:
        return json.loads(read_text(path, limits.TEXT_BYTES), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        problem = f"this is not JSON ({error.msg}); write the list of counts with json.dump"
        raise at_line(path, error.lineno, problem) from None
    except (RecursionError, ValueError) as error:
        raise error if isinstance(error, InputError) else InputError(f"{path} {_FORM}") from None


_FORM = 'must be a list with one {"0101": count} for each circuit'


def outcomes_of(
    counts: Unchecked, circuits: int, modes: int, first_qubit: str
) -> dict[str, np.ndarray]:
    """`bits`, `setting` and `counts`, as records hold them."""
    if first_qubit not in ("left", "right"):
        fix = "Qiskit's is right, and Cirq's and Braket's left"
        raise InputError(f"first_qubit must be left or right: {fix}", "first_qubit")
    counts = [counts] if isinstance(counts, Mapping) and circuits == 1 else counts
    if isinstance(counts, Mapping | str | bytes) or not isinstance(counts, Iterable):
        raise InputError(f"the counts {_FORM}, in order", "counts")
    counts = [{} if entry is None else entry for entry in counts]
    if len(counts) != circuits:
        problem = f"there are counts of {len(counts):,} circuits, and the design has {circuits:,}"
        raise InputError(f"{problem}; give {{}} for one that was not run", "counts")
    for circuit, entry in enumerate(counts):
        if not isinstance(entry, Mapping):
            raise InputError(
                f"circuit {circuit} has {entry!r:.40}, but the counts {_FORM}", "counts"
            )
    decimal = _are_decimal({key for entry in counts for key in entry})
    rows = []
    read = functools.cache(functools.partial(_bits, modes=modes, decimal=decimal))
    for circuit, entry in enumerate(counts):
        for key, count in entry.items():
            try:
                rows.append((read(key), circuit, _count(count)))
            except InputError as error:
                place = f"circuit {circuit} (from 0), outcome {key!r:.80}"
                raise InputError(f"{place}: {error}", "counts") from None
    if not (rows := [row for row in rows if row[2]]):
        raise InputError("no circuit has any shots", "counts")
    texts, setting, shots = zip(*rows, strict=True)
    bits = np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, modes) - ord("0")
    bits = bits if first_qubit == "left" else bits[:, ::-1]
    return {"bits": bits, "setting": np.array(setting), "counts": np.array(shots)}


def _are_decimal(keys: set[Unchecked]) -> bool:
    """JSON makes text of Cirq's integers. They have digits above 1, and no leading 0."""
    plain = all(isinstance(k, str) and re.fullmatch("0|[1-9][0-9]*", k) for k in keys)
    return plain and sum(bool(k.strip("01")) for k in keys) > len(keys) / 4


def _bits(key: Unchecked, modes: int, decimal: bool) -> str:
    """An outcome of any form as a string of 0 and 1."""
    text = re.sub(r"np\.\w+|\s+$|^\s+", "", str(key)).lower()
    text = text.replace("true", "1").replace("false", "0")
    # Cirq's tuples hold one integer for each measurement key.
    if alone := re.fullmatch(r"\(+([0-9]+)\)?,\)", text):
        text = alone[1]
    if (alone or decimal or isinstance(key, numbers.Integral)) and re.fullmatch("[0-9]+", text):
        text = f"{int(text[:1000]):0{modes}b}"
    elif re.fullmatch("0x[0-9a-f]+|0b[01]+", text):
        text = f"{int(text[:1000], 0):0{modes}b}"
    bits = re.sub(r"[\s_,()\[\]]", "", text)
    if text.startswith("(") and (len(bits) != modes or bits.strip("01")):
        raise InputError(
            f"a tuple must hold {modes} bits, or one integer for them all; in Cirq, measure all "
            "the qubits under one key, or each under its own"
        )
    if bits.strip("01") or not bits:
        raise InputError(
            "this is no string of 0 and 1; write it as one, or as 0x and its hex digits"
        )
    if len(bits) != modes:
        raise InputError(
            f"it has {len(bits)} bits, and the design {modes}; measure each qubit once"
        )
    return bits


def _count(value: Unchecked) -> int:
    number: Unchecked = parse_number(value) if isinstance(value, str) else value
    real = isinstance(number, int | float | np.integer | np.floating) and not isinstance(
        value, bool
    )
    if not (real and 0 <= number < 2**53 and number % 1 == 0):
        fix = "give numbers of shots, not probabilities or mitigated counts"
        raise InputError(f"the count {value!r:.30} is negative or not a whole number; {fix}")
    return int(number)
