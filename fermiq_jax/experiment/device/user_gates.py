"""A user's preparation in OpenQASM 2 or 3, rewritten in the gates that a form of circuit has.

Any other gate is replaced by its definition: the preparation's own, or the one below. That keeps
the unitary up to a global phase. Angles stay text, and are never evaluated.
"""

import functools
import re
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.errors import InputError

# The gates of stdgates.inc and of Qiskit's qelib1.inc, down to h, rx, ry, rz and cx.
_STANDARD = """
gate u3(t, f, l) a { rz(l) a; ry(t) a; rz(f) a; }
gate u(t, f, l) a { u3(t, f, l) a; }
gate U(t, f, l) a { u3(t, f, l) a; }
gate u2(f, l) a { u3(pi / 2, f, l) a; }
gate p(l) a { rz(l) a; }
gate phase(l) a { rz(l) a; }
gate phaseshift(l) a { rz(l) a; }
gate id a { }
gate sdg a { rz(-pi / 2) a; }
gate t a { rz(pi / 4) a; }
gate tdg a { rz(-pi / 4) a; }
gate sx a { rx(pi / 2) a; }
gate sxdg a { rx(-pi / 2) a; }
gate CX a, b { cx a, b; }
gate cnot a, b { cx a, b; }
gate cy a, b { sdg b; cx a, b; s b; }
gate ch a, b { ry(pi / 4) b; cx a, b; ry(-pi / 4) b; }
gate swap a, b { cx a, b; cx b, a; cx a, b; }
gate rzz(t) a, b { cx a, b; rz(t) b; cx a, b; }
gate rxx(t) a, b { h a; h b; rzz(t) a, b; h a; h b; }
gate crz(t) a, b { rz(t / 2) b; rzz(-t / 2) a, b; }
gate crx(t) a, b { h b; crz(t) a, b; h b; }
gate cry(t) a, b { ry(t / 2) b; cx a, b; ry(-t / 2) b; cx a, b; }
gate cp(l) a, b { rz(l / 2) a; crz(l) a, b; }
gate cphase(l) a, b { cp(l) a, b; }
gate cu1(l) a, b { cp(l) a, b; }
gate csx a, b { h b; cp(pi / 2) a, b; h b; }
gate cu3(t, f, l) a, b { cp(l) a, b; cry(t) a, b; cp(f) a, b; }
gate cu(t, f, l, g) a, b { rz(g) a; cu3(t, f, l) a, b; }
gate ccx a, b, c { csx b, c; cx a, b; h c; cp(-pi / 2) b, c; h c; cx a, b; csx a, c; }
gate rccx a, b, c { h c; t c; cx b, c; tdg c; cx a, c; t c; cx b, c; tdg c; h c; }
gate cswap a, b, c { cx c, b; ccx a, b, c; cx c, b; }
"""
_DEFINITION = re.compile(r"\bgate\s+(\w+)\s*(?:\(([^)]*)\))?([^{};]*)\{([^{}]*)\}")
_STATEMENT = re.compile(r"(\w+)\s*(?:\((.*)\))?([\w\s,\[\]]*)", re.S)
_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|\w+")
_IN_EVERY_FORM = ("pi", "sin", "cos", "tan", "exp", "sqrt")
_DEEPEST = 64


class Untranslatable(InputError):
    """It may still be valid OpenQASM 3."""

    def __init__(self, what: str) -> None:
        fix = "bind its parameters and decompose it into standard gates, or take the form stdgates"
        super().__init__(
            f"the preparation has {what:.80}, which this form lacks; {fix}", "preparation"
        )


class Definition(NamedTuple):
    """A gate's `body`, in the names of its angles and qubits."""

    angles: list[str]
    qubits: list[str]
    body: str


def bare(preparation: object, qubits: int) -> str:
    """A preparation without its header and its declarations, which the circuit has itself."""
    if not isinstance(preparation, str):
        problem = f"the preparation must be OpenQASM text, not a {type(preparation).__name__}"
        raise InputError(f"{problem}; export it, as by qiskit.qasm3.dumps", "preparation")
    text = re.sub(r"//.*|/\*(?s:.*?)\*/", "", preparation)
    if re.search(r"\bmeasure\b", text):
        raise InputError("the preparation measures its qubits; leave that out", "preparation")
    register = r"\b(?:qreg\s+\w+\s*\[\s*\d+\s*\]|qubit\s*\[\s*\d+\s*\]\s*\w+)\s*;"
    for declared in re.findall(register, text):
        if re.sub(r"\s", "", declared) not in (f"qregq[{qubits}];", f"qubit[{qubits}]q;"):
            problem = f"the preparation declares {declared.rstrip(';')}"
            raise InputError(f"{problem}; give it one register q of {qubits} qubits", "preparation")
    header = r'\b(?:OPENQASM|include\s*"(?:qelib1|stdgates)\.inc"|creg\s|bit\s*\[)[^;]*;'
    lines = re.sub(f"{register}|{header}", "", text).splitlines()
    text = "".join(f"{line.strip()}\n" for line in lines if line.strip())
    if text and text[-2] not in ";}":
        raise InputError("the preparation must end with a semicolon", "preparation")
    for qubit in re.findall(r"\$\d+|\bq\s*\[\s*\d+\s*\]", text):
        if qubit[0] == "$" or int(re.sub(r"\D", "", qubit)) >= qubits:
            fix = f"use q[0] to q[{qubits - 1}], and transpile only the whole circuit"
            raise InputError(f"the preparation acts on {qubit}; {fix}", "preparation")
    return text


@functools.lru_cache(maxsize=4)
def in_gates(text: str, gates: Collection[str]) -> str:
    """A statement on each line. Every circuit of a design has the same preparation."""
    standard = {name: own for name, own in _definitions(_STANDARD).items() if name not in gates}
    scopes = [standard, _definitions(text)]
    lines, size = [], 0
    for line in _expanded(_DEFINITION.sub("", text), {}, scopes, gates, 0):
        size += len(line) or 64
        limits.require(size, limits.PREPARATION_BYTES, "the size of the preparation", "preparation")
        lines.append(line)
    return "".join(lines)


def _definitions(text: str) -> dict[str, Definition]:
    found = _DEFINITION.findall(text)
    return {name: Definition(_parts(angles), _parts(on), body) for name, angles, on, body in found}


def _parts(text: str | None) -> list[str]:
    return [part.strip() for part in (text or "").split(",") if part.strip()]


def _expanded(
    body: str,
    bound: Mapping[str, str],
    scopes: list[dict[str, Definition]],
    gates: Collection[str],
    depth: int,
) -> Iterator[str]:
    """`bound` holds the values of the angles and qubits of the definition that `body` is from."""
    limits.require(depth, _DEEPEST, "the depth of the preparation's definitions", "preparation")
    for statement in filter(None, map(str.strip, body.split(";"))):
        if not (match := _STATEMENT.fullmatch(statement)):
            raise Untranslatable(repr(statement))
        name = match[1]
        if name == "gphase" or (name == "barrier" and name not in gates):
            continue
        angles = [_angle(own, bound) for own in _parts(match[2])]
        qubits = [bound.get(own, re.sub(r"\s", "", own)) for own in _parts(match[3])]
        level = max((i for i, scope in enumerate(scopes) if name in scope), default=None)
        if level is None:
            if name not in gates or not all(re.fullmatch(r"q(\[\d+\])?", own) for own in qubits):
                raise Untranslatable(repr(statement))
            head = f"{name}({','.join(angles)})" if angles else name
            yield f"{head} {','.join(qubits)};\n"
            continue
        gate = scopes[level][name]
        if (len(angles), len(qubits)) != (len(gate.angles), len(gate.qubits)):
            counts = f"{len(gate.angles)} angles and {len(gate.qubits)} qubits"
            raise InputError(f"{name} takes {counts}; correct {statement:.60}", "preparation")
        values = [*(f"({own})" for own in angles), *qubits]
        inner = dict(zip(gate.angles + gate.qubits, values, strict=True))
        # A definition counts towards the size even if it is empty.
        yield ""
        yield from _expanded(gate.body, inner, scopes[: level + 1], gates, depth + 1)


def _angle(text: str, bound: Mapping[str, str]) -> str:
    def written(token: re.Match[str]) -> str:
        word = token[0]
        if word[0] in "0123456789.":
            # In OpenQASM 3, 1 / 2 is 0.
            return np.format_float_positional(float(word), trim="0")
        if word not in (*bound, *_IN_EVERY_FORM, "π"):
            raise Untranslatable(f"the name {word!r} in an angle")
        return bound.get(word, word.replace("π", "pi"))

    if re.search(r"[^\w\s.+*/()-]|\*\*", text):
        raise Untranslatable(f"the angle {text!r}")
    angle = _TOKEN.sub(written, text)
    limits.require(len(angle), limits.PREPARATION_BYTES, "the size of an angle", "preparation")
    return angle
