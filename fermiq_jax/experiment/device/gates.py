"""A gate of a circuit, and the folding that multiplies a circuit's noise and leaves its unitary.

A gate G becomes G (G† G)^n, which has 2n + 1 times its noise (Giurgica-Tiron and others,
arXiv:2005.10921).
"""

import re
from collections.abc import Iterable, Iterator
from typing import Self

from fermiq_jax.common.arguments import whole_number
from fermiq_jax.errors import InputError

# These are their own inverses, and they are the only gates of two qubits that fermiq writes.
_FOLDED = ("cx", "cz")


class Gate(str):
    """Its name in qelib1.inc, its qubits and its angle. As text, it is its statement."""

    name: str
    qubits: tuple[int, ...]
    angle: float | None

    def __new__(cls, name: str, *qubits: int, angle: float | None = None) -> Self:
        head = name if angle is None else f"{name}({angle:.16f})"
        gate = super().__new__(cls, f"{head} {','.join(f'q[{j}]' for j in qubits)}")
        gate.name, gate.qubits, gate.angle = name, qubits, angle
        return gate

    def __getnewargs_ex__(self) -> tuple[tuple[str | int, ...], dict[str, float | None]]:
        return (self.name, *self.qubits), {"angle": self.angle}


def qubits_in(gate: str) -> tuple[int, ...]:
    """An ensemble of the user's own gives its gates as plain text."""
    if isinstance(gate, Gate):
        return gate.qubits
    return tuple(map(int, re.findall(r"q\[(\d+)\]", gate)))


def count_entangling(gates: Iterable[str]) -> int:
    """The gates of two qubits, which make nearly all of a device's errors."""
    return sum(len(qubits_in(gate)) > 1 for gate in gates)


def folded(gates: Iterable[str], factor: int, barriers: bool) -> Iterator[str]:
    """Each gate G of two qubits becomes G (G† G)^n, which has 2n + 1 times its noise."""
    if whole_number(factor, "fold") % 2 == 0:
        raise InputError(
            f"fold must be odd, as a gate and its inverse are added; not {factor}", "fold"
        )
    for gate in gates:
        if len(qubits := qubits_in(gate)) < 2:
            yield gate
            continue
        if factor > 1 and gate.split()[0] not in _FOLDED:
            raise InputError(f"only cx and cz can be folded, and not {gate:.40}", "fold")
        yield from [gate, *[Gate("barrier", *qubits)] * barriers] * int(factor)
