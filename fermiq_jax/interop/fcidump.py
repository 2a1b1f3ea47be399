"""FCIDUMP files: molecular integrals (ij|kl) in chemists' notation.

The format is that of Knowles and Handy (1989). A header gives the orbitals and the electrons. Each
line then has a value and four indices from 1: i j k l for (ij|kl), i j 0 0 for h_ij, and 0 0 0 0
for the core energy. Integrals that follow by symmetry may be left out.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import flag
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs.text import at_line, parse_number, read_text
from fermiq_jax.interop.hamiltonians import with_spin
from fermiq_jax.operators.hamiltonians import InteractingHamiltonian

_HEADER = re.compile(r"[&$]FCI\b(.*?)(?:[&$]END\b|/|^[ \t]*[&$][ \t]*$)", re.I | re.S | re.M)
# A value, perhaps its imaginary part in a column of its own, and four indices.
_RECORD = re.compile(
    r"(\(.*\)|[^\s,]+)(?:[\s,]+([^\s,]+))??" + r"[\s,]+(\d{1,6})" * 4 + r"[\s,]*", re.A
)
_READ_KEYS = ("NORB", "NELEC", "MS2", "UHF", "IUHF", "TREL", "IGENERAL", "ITGENERAL")
# Labels of symmetry, and other programs' notes. None changes what an integral means.
_PASSIVE_KEYS = """ORBSYM ISYM SYML SYMLZ KSYM KMOD KISYM IPRTIM INT MEMORY CORE MAXIT THR THRRES
    NROOT OCC CLOSED PNTGRP NPROP PROPBITLEN"""
# The spins of (i, j) and of (k, l) in Molpro's blocks: aa, bb, ab, then one-body a and b.
_BLOCK_SPINS = ((0, 0), (1, 1), (0, 1), (0, 0), (1, 1))
_AGREEMENT = 1e-6


class Molecule(NamedTuple):
    """What an FCIDUMP file holds, as `fq.solve` takes it."""

    hamiltonian: InteractingHamiltonian
    electrons: int | tuple[int, int]


class _Record(NamedTuple):
    line: int
    value: float | complex
    indices: tuple[int, ...]  # From 0, and without the zeros that pad them in the file.


def read_fcidump(path: str | Path, general_spin: bool | None = None) -> Molecule:
    r"""H = core + Σ h_ij a_i† a_j + ½ Σ (ij|kl) a_i† a_k† a_l a_j, over modes 2·orbital + spin.

    Args:
        path: A restricted or an unrestricted FCIDUMP file.
        general_spin: Whether its orbitals are spin orbitals, so that NORB counts modes. By default
            block2's mark IGENERAL=1 decides.

    Returns:
        (hamiltonian, electrons), as `fq.solve` takes them. For spin orbitals, `electrons` is the
        total.

    Raises:
        InputError: With the line, if the file cannot be read or contradicts itself.

    >>> _ = Path("atom.fcidump").write_text("&FCI NORB=1,NELEC=2 /\n-1 1 1 0 0\n0.5 0 0 0 0")
    >>> hamiltonian, electrons = fq.read_fcidump("atom.fcidump")
    >>> float(fq.exact.energy(fq.solve(hamiltonian, electrons), hamiltonian))
    -1.5
    """
    text = re.sub(r"[!#].*", "", read_text(path, limits.TEXT_BYTES))
    header = _HEADER.search(text)
    if header is None:
        raise at_line(path, 1, "there is no header from &FCI to &END or /; is this an FCIDUMP?")
    keys = _Header(header[1], path, text.count("\n", 0, header.start()) + 1)
    orbitals = keys.whole("NORB", 1)
    spin_orbitals = keys.flag("UHF") or keys.flag("IUHF")
    marked = keys.flag("IGENERAL") and not spin_orbitals and keys.whole("NELEC", 0) <= orbitals
    general = marked if general_spin is None else flag(general_spin, "general_spin")
    most = limits.TWO_BODY_MODES // (1 if spin_orbitals or general else 2)
    limits.require(orbitals, most, f"{path}: NORB")
    if keys.flag("TREL"):
        raise keys.error("TREL", "relativistic integrals are not supported")
    first = text.count("\n", 0, header.end()) + 1
    records = _records(text[header.end() :], path, first)
    scalars = [record for record in records if not record.indices]
    integrals = [record for record in records if len(record.indices) > 1]
    if not integrals:
        raise at_line(path, first, "no integrals follow the header; the file is cut short")

    if general:
        _require_within(integrals, modes := orbitals, path)
        if (
            general_spin is None
            and _spin_flips(integrals)
            and _spin_flips(_blocked(integrals, modes // 2))
        ):
            warn(
                f"{Path(path).name} has IGENERAL=1, so its {modes} orbitals are taken as spin "
                "orbitals, but block2 marks spatial orbitals of low symmetry so too; set "
                "general_spin to true or false"
            )
    elif keys.flag("IUHF") or (spin_orbitals and len(scalars) >= len(_BLOCK_SPINS)):
        _require_within(integrals, orbitals, path)
        modes = 2 * orbitals
        integrals = _from_blocks(records, path)
        scalars = scalars[len(_BLOCK_SPINS) :] or [s for s in scalars[-1:] if s.value]
    elif spin_orbitals or any(max(record.indices) >= orbitals for record in integrals):
        modes, integrals = _from_spin_orbitals(integrals, orbitals, spin_orbitals, path)
    else:
        modes = 0
    limits.require(modes, limits.TWO_BODY_MODES, f"{path}: the number of spin orbitals")
    real = not keys.flag("IGENERAL")
    h, eri = (_fill(integrals, modes or orbitals, axes, path, real) for axes in (2, 4))
    core = _core_energy(scalars, path)
    if not modes:
        return Molecule(with_spin(h, eri, core), _electrons(keys, orbitals))
    hamiltonian = InteractingHamiltonian(h, eri.transpose(0, 2, 3, 1) / 2, core)
    return Molecule(hamiltonian, _count(keys, modes) if general else _electrons(keys, modes // 2))


class _Header:
    def __init__(self, text: str, path: str | Path, first_line: int) -> None:
        self.path = path
        self.first_line = first_line
        self.entries: dict[str, tuple[str, int]] = {}
        for match in re.finditer(r"\b([A-Z]\w*)\s*=\s*([^\s,=]*)", text.upper()):
            repeated = self.entries.get(match[1], (match[2],))[0] != match[2]
            self.entries[match[1]] = match[2], first_line + text.count("\n", 0, match.start())
            if repeated:
                raise self.error(match[1], f"{match[1]} is given twice; keep one")
        if unknown := sorted(self.entries.keys() - {*_READ_KEYS, *_PASSIVE_KEYS.split()}):
            warn(
                f"{Path(path).name} has the unknown header key {', '.join(unknown[:5])}, which was "
                "ignored; check that it does not change what the integrals mean"
            )

    def error(self, key: str, problem: str) -> InputError:
        return at_line(self.path, self.entries.get(key, ("", self.first_line))[1], problem)

    def whole(self, key: str, least: int) -> int:
        text = self.entries.get(key, ("",))[0]
        if not re.fullmatch(r"[+-]?[0-9]{1,9}", text) or int(text) < least:
            raise self.error(key, f"the header needs {key}, as a whole number from {least} up")
        return int(text)

    def flag(self, key: str) -> bool:
        text = self.entries.get(key, ("0",))[0].strip(".")
        if text not in ("T", "TRUE", "1", "F", "FALSE", "0"):
            raise self.error(key, f"{key}={text[:20]} is neither true nor false; write 1 or 0")
        return text in ("T", "TRUE", "1")


def _records(text: str, path: str | Path, first: int) -> list[_Record]:
    records: list[_Record] = []
    columns: dict[bool, int] = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), first):
        if not line.strip(","):
            continue
        match = _RECORD.fullmatch(line) if len(line) < 400 else None
        cell = match and (f"({match[1]},{match[2]})" if match[2] else match[1])
        if match is None or (value := parse_number(cell or "")) is None:
            problem = f"expected a finite value and four indices, not {line[:80]!r}"
            raise at_line(path, number, f"{problem}; the file is damaged")
        indices = [int(index) for index in match.groups()[2:]]
        used = sum(index > 0 for index in indices)
        # A stray index among real values must not pass for an imaginary part.
        if used > 1 and columns.setdefault(bool(match[2]), number) and len(columns) > 1:
            problem = f"lines {min(columns.values())} and {number} differ in their count of columns"
            raise at_line(path, number, f"{problem}; the file is damaged")
        if used == 3 or any(indices[used:]):
            raise at_line(path, number, f"the indices {indices} name no integral; correct them")
        records.append(_Record(number, value, tuple(index - 1 for index in indices[:used])))
    return records


def _require_within(records: list[_Record], orbitals: int, path: str | Path) -> None:
    for line, _, indices in records:
        if max(indices) >= orbitals:
            problem = f"index {max(indices) + 1} is past the {orbitals} orbitals of the header"
            raise at_line(path, line, f"{problem}; correct it or NORB")


def _from_blocks(records: list[_Record], path: str | Path) -> list[_Record]:
    block = 0
    placed = []
    for record in records:
        if not record.indices:
            block += 1
        elif len(record.indices) > 1:
            if block >= len(_BLOCK_SPINS) or len(record.indices) != (4 if block < 3 else 2):
                problem = "IUHF=1 needs the blocks aa, bb, ab, ha and hb, parted by zero records"
                raise at_line(path, record.line, f"this record is out of place: {problem}")
            modes = (2 * j + _BLOCK_SPINS[block][i // 2] for i, j in enumerate(record.indices))
            placed.append(record._replace(indices=tuple(modes)))
    if block < len(_BLOCK_SPINS):
        raise at_line(path, records[-1].line, "the file ends before the last of its five blocks")
    return placed


def _from_spin_orbitals(
    records: list[_Record], orbitals: int, flagged: bool, path: str | Path
) -> tuple[int, list[_Record]]:
    """Flagged files interleave the spins. In unflagged ones the beta orbitals follow NORB."""
    if flagged and not orbitals % 2 and all(max(r.indices) < orbitals for r in records):
        return orbitals, records
    _require_within(records, 2 * orbitals, path)
    blocked = _blocked(records, orbitals)
    if flagged and (not _spin_flips(records) or _spin_flips(blocked)):
        return 2 * orbitals, records
    # A stray index in a restricted file must not pass for a beta orbital.
    _require_within([records[i] for i in _spin_flips(blocked)], orbitals, path)
    one_body = [sum(r.indices[0] % 2 == s for r in blocked if len(r.indices) == 2) for s in (0, 1)]
    if 2 * one_body[1] <= one_body[0]:
        _require_within(records, orbitals, path)
    return 2 * orbitals, blocked


def _blocked(records: list[_Record], orbitals: int) -> list[_Record]:
    """With the spins interleaved, if the beta orbitals follow the alpha ones."""
    size = max(orbitals, 1)
    return [
        r._replace(indices=tuple(2 * (j % size) + j // size for j in r.indices)) for r in records
    ]


def _spin_flips(records: list[_Record]) -> list[int]:
    return [
        place
        for place, (_, value, indices) in enumerate(records)
        if value and ((indices[0] - indices[1]) % 2 or (indices[-2] - indices[-1]) % 2)
    ]


def _fill(records: list[_Record], size: int, axes: int, path: str | Path, real: bool) -> np.ndarray:
    """Assign each integral to all its symmetric places. Duplicates must agree."""
    values = np.zeros((size,) * axes, complex)
    lines = np.zeros((size,) * axes, int)
    for line, value, indices in (record for record in records if len(record.indices) == axes):
        for place, entry in ((indices, value), (indices[::-1], value.conjugate())):
            for image in (place, place[2:] + place[:2]):
                if lines[image] and abs(values[image] - entry) > _AGREEMENT * max(1, abs(entry)):
                    problem = f"by symmetry this integral repeats line {lines[image]}"
                    raise at_line(path, line, f"{problem}, but with another value; correct one")
                values[image] = entry
                lines[image] = line
    if any(record.value.imag for record in records):
        return values
    if not real:
        return values.real
    # Real orbitals also have (ij|kl) = (ji|kl), unless the file itself says otherwise.
    values = values.real
    listed = lines > 0
    mirror = values.swapaxes(0, 1)
    mirrored = listed.swapaxes(0, 1)
    if not np.allclose(values[listed & mirrored], mirror[listed & mirrored], atol=_AGREEMENT):
        return values
    return np.where(listed, values, mirror)


def _core_energy(scalars: list[_Record], path: str | Path) -> float:
    if not scalars:
        warn(f"{Path(path).name} has no core energy (0 0 0 0), so it may be cut short; using 0")
    given = [record for record in scalars if record.value]
    for record in given:
        if record.value != given[0].value:
            problem = f"a second core energy, after line {given[0].line}; keep one"
            raise at_line(path, record.line, problem)
    return given[0].value.real if given else 0.0


def _count(keys: _Header, modes: int) -> int:
    if (count := keys.whole("NELEC", 0)) > modes:
        raise keys.error("NELEC", f"NELEC={count} cannot fit in {modes} spin orbitals; correct it")
    return count


def _electrons(keys: _Header, orbitals: int) -> tuple[int, int]:
    count = _count(keys, 2 * orbitals)
    excess = keys.whole("MS2", -(10**9)) if "MS2" in keys.entries else count % 2
    up = (count + excess) // 2
    down = (count - excess) // 2
    if up + down == count and min(up, down) >= 0 and max(up, down) <= orbitals:
        return up, down
    # The sector of least spin projection holds a member of every multiplet.
    up = count - count // 2
    down = count // 2
    warn(f"NELEC={count} conflicts with MS2={excess}; using NELEC alone: {up} up and {down} down")
    return up, down
