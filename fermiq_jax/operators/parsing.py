"""Operators as people write them, as text or in OpenFermion or ffsim, read into `Products`."""

import cmath
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from fermiq_jax.common import foreign
from fermiq_jax.common.arguments import flag
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.inputs.text import parse_number
from fermiq_jax.operators.products import Products
from fermiq_jax.operators.terms import FIRST, LOWER, RAISE


def parsed(operators: Sequence[Unchecked], modes: int) -> Products:
    """From any of the forms that `fq.estimate.correlation` takes. The factors keep their order."""
    by_length: dict[int, list[tuple[list[int], complex, int]]] = {}
    for owner, operator in enumerate(operators):
        for coefficient, codes in _terms(operator, modes):
            by_length.setdefault(len(codes), []).append((codes, complex(coefficient), owner))
    found = Products(len(operators))
    for terms in by_length.values():
        rows, coefficients, owners = zip(*terms, strict=True)
        found = found.plus(np.array(rows, int), coefficients, owners)
    return found


def as_list(operators: Unchecked) -> tuple[Sequence[Unchecked], bool]:
    """The operators, and whether a list was given."""
    many = isinstance(operators, list | tuple) and any(not _is_factor(o) for o in operators)
    return operators if many else [operators], many


def ladder_terms(operator: Unchecked) -> Iterable[tuple[Sequence[tuple[int, int]], Unchecked]]:
    """The products of (mode, action) in another library's operator, with their coefficients."""
    if foreign.is_a(operator, "openfermion.FermionOperator"):
        return operator.terms.items()
    if foreign.is_a(operator, "ffsim.FermionOperator"):
        return (([(2 * j + s, up) for up, s, j in term], c) for term, c in operator.items())
    if foreign.is_a(
        operator, "openfermion.InteractionOperator", "openfermion.QuadraticHamiltonian"
    ):
        return ((term, operator[term]) for term in operator)
    expected = 'an operator: text such as "0^ 1", a FermionOperator or a MajoranaOperator'
    raise foreign.refusal(operator, expected, "operator")


def count_modes(operator: Unchecked) -> int:
    """One more than the highest mode that another library's operator names."""
    if foreign.is_a(operator, "openfermion.MajoranaOperator"):
        return max((p // 2 + 1 for string in operator.terms for p in string), default=0)
    count = max((j + 1 for product, _ in ladder_terms(operator) for j, _ in product), default=0)
    # Each of ffsim's orbitals has two spins.
    return count + count % 2 * foreign.is_a(operator, "ffsim.FermionOperator")


def _is_factor(factor: Unchecked) -> bool:
    """OpenFermion's (mode, 1) for a†, and (mode, 0) for a."""
    pair = isinstance(factor, list | tuple) and len(factor) == 2
    return pair and isinstance(factor[0], int | np.integer)


def _terms(operator: Unchecked, modes: int) -> Iterator[tuple[complex, list[int]]]:
    """Each product's coefficient, and the codes of its factors."""
    if isinstance(operator, str):
        for coefficient, words in _parse_sum(operator):
            yield coefficient, [_parse_factor(word, modes) for word in words.split()]
    elif isinstance(operator, list | tuple) and all(map(_is_factor, operator)):
        yield 1, [_ladder(j, flag(raises, "a ladder's action"), modes) for j, raises in operator]
    elif foreign.is_a(operator, "openfermion.MajoranaOperator"):
        # OpenFermion's Majoranas 2j and 2j + 1 are our γ_j and −γ_M+j.
        for string, c in operator.terms.items():
            codes = [_ladder(p // 2, True, modes) + FIRST + p % 2 for p in string]
            yield _coefficient(c) * (-1) ** sum(p % 2 for p in string), codes
    else:
        for product, c in ladder_terms(operator):
            yield _coefficient(c), [_ladder(j, bool(raises), modes) for j, raises in product]


def _coefficient(value: Unchecked) -> complex:
    with suppress(TypeError):
        if cmath.isfinite(number := complex(value)):
            return number
    raise InputError(f"the coefficient {value!s:.40} is not a finite number; give one", "operator")


def _parse_sum(text: str) -> Iterator[tuple[complex, str]]:
    """One product, or a sum as OpenFermion prints it: 0.5 [0^ 1] + (1-2j) [1^ 0] - [] …"""
    if "[" not in text:
        yield 1, text
        return
    *terms, rest = text.split("]")
    for place, term in enumerate(terms):
        match = re.fullmatch(r"\s*((?:[+-]\s*){0,2})([^\[]*?)[\s*]*\[([^\[]*)", term)
        digits = re.sub(r"^\(([^j]*)\)$", r"\1", match[2] or "1") if match else ""
        number = parse_number(digits)
        # Without brackets, the sign in front of 1-2j could be its own or the term's.
        unclear = number and number.real and number.imag and "(" not in digits
        if not match or number is None or unclear or (place and not match[1]) or rest.strip():
            shown = rest.strip() or f"{term.strip()}]"
            fix = "0.5 [0^ 1] - (1+2j) [1^ 0]"
            raise InputError(f"cannot read {shown[:60]!r}; write a sum such as {fix}", "operator")
        yield (-1) ** match[1].count("-") * number, match[3]


def _parse_factor(word: str, modes: int) -> int:
    if match := re.fullmatch(r"([0-9]{1,6})(\^?)", word):
        return _ladder(int(match[1]), bool(match[2]), modes)
    if (match := re.fullmatch(r"g([0-9]{1,6})", word)) and int(match[1]) < 2 * modes:
        second, mode = divmod(int(match[1]), modes)
        return 4 * mode + FIRST + second
    raise InputError(
        f"cannot read {word!r}: write 3^ for a†_3, 3 for a_3, and g3 for γ_3 (below {2 * modes})",
        "operator",
    )


def _ladder(mode: int, raises: bool, modes: int) -> int:
    if not 0 <= mode < modes:
        raise InputError(f"there is no mode {mode}; use 0 to {modes - 1}", "operator")
    return 4 * int(mode) + (RAISE if raises else LOWER)
