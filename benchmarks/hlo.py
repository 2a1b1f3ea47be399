"""What a compiled XLA program would do on its device, read from its text."""

import math
import re
from dataclasses import astuple, dataclass
from typing import NamedTuple

_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*)")
_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"),
    *("copy-done", "async-done", "slice-done", "after-all", "partition-id"),
}
_MOVES = {"broadcast", "reshape", "transpose", "slice", "concatenate", "pad", "iota", "copy"}
_READS_A_PART = {"slice", "dynamic-slice", "gather"}


class Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    text: str


@dataclass(frozen=True)
class Work:
    """`waits` counts the loops and branches that ask the host what to do next."""

    launches: float = 0
    waits: float = 0
    bytes: float = 0
    operations: float = 0

    def plus(self, other: "Work", times: float = 1) -> "Work":
        return Work(*(a + times * b for a, b in zip(astuple(self), astuple(other), strict=True)))


def _arrays(shape: str) -> list[tuple[int, list[int]]]:
    """The bytes of an entry, and the dimensions, of each array in a shape."""
    return [
        (
            1 if kind == "pred" else int(re.sub(r"\D", "", kind)) // 8,
            [int(d) for d in sizes.split(",") if d],
        )
        for kind, sizes in _ARRAY.findall(shape)
    ]


def _entries(shape: str) -> int:
    return sum(math.prod(sizes) for _, sizes in _arrays(shape))


def _bytes(shape: str) -> int:
    return sum(size * math.prod(sizes) for size, sizes in _arrays(shape))


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, dict[str, Instruction]] = {}
        for line in text.splitlines():
            if header := re.match(r"(ENTRY )?%([\w.-]+) .*\{$", line):
                current = self.computations[header[2]] = {}
                if header[1]:
                    self.entry = header[2]
            elif found := _INSTRUCTION.match(line):
                operands = re.findall(r"%([\w.-]+)", re.split(r"\), \w+=", found[4])[0])
                current[found[1]] = Instruction(found[2], found[3], operands, found[4])

    def work(self, name: str | None = None) -> Work:
        total, instructions = Work(), self.computations[name or self.entry]
        for step in instructions.values():
            called = re.findall(r"%([\w.-]+)", step.text)
            called = [name for name in called if name in self.computations]
            if step.operation == "while":
                turns = self._turns(step)
                body = self.work(re.search(r"body=%([\w.-]+)", step.text)[1])
                total = total.plus(body, turns or 1).plus(Work(waits=turns is None))
            elif step.operation in ("call", "conditional"):
                costliest = max(map(self.work, called), key=lambda work: work.bytes)
                total = total.plus(costliest).plus(Work(waits=step.operation == "conditional"))
            elif step.operation not in _FREE:
                inner = self.computations[called[0]] if step.operation == "fusion" else None
                moved = self._traffic(step, instructions, inner)
                total = total.plus(Work(1, 0, moved, self._arithmetic(step, instructions)))
        return total

    def longest_loop(self) -> str:
        """The body of the outermost loop that moves the most."""
        steps = self.computations[self.entry].values()
        bodies = [re.search(r"body=%([\w.-]+)", s.text)[1] for s in steps if s.operation == "while"]
        return max(bodies, key=lambda body: self.work(body).bytes)

    def _turns(self, loop: Instruction) -> int | None:
        if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', loop.text):
            return int(known[1])
        # A TPU's compiler notes no count. Its counted loops compare with one constant.
        condition = self.computations[re.search(r"condition=%([\w.-]+)", loop.text)[1]].values()
        ends = [re.match(r"\d+", step.text) for step in condition if step.operation == "constant"]
        plain = all(step.operation in (*_FREE, "compare") for step in condition)
        return int(ends[0][0]) if plain and len(ends) == 1 and ends[0] else None

    def _traffic(
        self, step: Instruction, siblings: dict[str, Instruction], inner: dict | None
    ) -> int:
        """Each operand is read once, or only the part of it that is sliced out."""
        sizes = [_bytes(siblings[name].shape) for name in step.operands if name in siblings]
        written = _bytes(step.shape)
        if step.operation == "custom-call" and "cublas" in step.text:
            written = _bytes(_ARRAY.search(step.shape)[0])  # The rest is a workspace.
        for name, parameter in (inner or {}).items():
            users = [other for other in inner.values() if name in other.operands]
            if parameter.operation == "parameter" and all(
                u.operation in _READS_A_PART for u in users
            ):
                place = int(parameter.text.partition(")")[0])
                sizes[place] = min(sizes[place], sum(_bytes(user.shape) for user in users))
        return written + sum(sizes)

    def _arithmetic(self, step: Instruction, siblings: dict[str, Instruction]) -> float:
        """One for each entry that an instruction makes or sums, and for each multiply-add."""
        shapes = [siblings[name].shape for name in step.operands if name in siblings]
        if step.operation == "fusion":
            inner = self.computations[re.search(r"calls=%([\w.-]+)", step.text)[1]]
            return sum(self._arithmetic(part, inner) for part in inner.values())
        if step.operation in ("dot", "convolution") or "cublas" in step.text:
            left, right, result = (_arrays(shape)[0][1] for shape in (*shapes[:2], step.shape))
            batch = math.prod(result[:-2])
            return math.sqrt(math.prod([*left, *right, *result]) / batch)
        if step.operation in _FREE | _MOVES | _READS_A_PART:
            return 0
        return max(map(_entries, [step.shape, *shapes]))
