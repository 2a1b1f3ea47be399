"""The text of a circuit, in the forms of OpenQASM that devices and their toolkits take.

The gates come as statements of qelib1.inc. Each form gives the same unitary, up to a global phase.
"""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.user_gates import Untranslatable, bare, in_gates

# The specification's U(θ, φ, λ) has a phase exp(iθ/2) that Qiskit's and Braket's lack. Under a
# control that phase would show, so only θ = 0 is ever controlled.
_DEFINITIONS = """\
gate x a { U(pi, 0, pi) a; }
gate y a { U(pi, pi / 2, pi / 2) a; }
gate z a { U(0, 0, pi) a; }
gate h a { U(pi / 2, 0, pi) a; }
gate s a { U(0, 0, pi / 2) a; }
gate rx(t) a { U(t, -pi / 2, pi / 2) a; }
gate ry(t) a { U(t, 0, 0) a; }
gate rz(t) a { U(0, 0, t) a; }
gate phaseshift(t) a { U(0, 0, t) a; }
gate cnot a, b { U(pi / 2, 0, pi) b; ctrl @ U(0, 0, pi) a, b; U(pi / 2, 0, pi) b; }
gate cz a, b { ctrl @ U(0, 0, pi) a, b; }
"""
_IN_EVERY_FORM = ("x", "y", "z", "h", "s", "rx", "ry", "rz", "u1", "cx", "cz", "reset")


class Form(NamedTuple):
    """`replaced` maps a pattern at the start of a statement to what this form has in its place.

    Its `gates` are the further ones that a preparation may keep.
    """

    header: str
    gates: str
    replaced: Mapping[str, str]
    declarations: str = "qubit[{0}] q;\nbit[{0}] c;\n"
    measurement: str = "c[{0}] = measure q[{0}];\n"

    @property
    def has_barriers(self) -> bool:
        return "barrier" in self.gates


_FORMS = {
    "2": Form(
        'OPENQASM 2.0;\ninclude "qelib1.inc";\n',
        "u3 u2 id sdg t tdg cy ch ccx crz cu1 cu3 barrier",
        {},
        "qreg q[{0}];\ncreg c[{0}];\n",
        "measure q[{0}] -> c[{0}];\n",
    ),
    "3": Form(
        "OPENQASM 3.0;\n" + _DEFINITIONS,
        "cnot phaseshift",
        {r"cx\b": "cnot", r"u1\b": "phaseshift"},
    ),
    "stdgates": Form(
        'OPENQASM 3.0;\ninclude "stdgates.inc";\n',
        "sdg t tdg sx cy ch swap ccx cswap barrier",
        {r"u1\b": "rz"},
    ),
    # Braket's devices take no definitions. IonQ's have neither phaseshift nor cz.
    "braket": Form(
        "OPENQASM 3.0;\n",
        "i si t ti sdg tdg v vi phaseshift cnot cy cv swap iswap pswap ecr xx yy zz xy cphaseshift "
        "cphaseshift00 cphaseshift01 cphaseshift10 ccnot cswap gpi gpi2 ms prx",
        {
            r"cx\b": "cnot",
            r"u1\b": "rz",
            r"([st])dg\b": r"\1i",
            r"cz (q\[\d+\]), ?(q\[\d+\])": r"h \2;\ncnot \1,\2;\nh \2",
        },
    ),
}


def form_named(version: int | str) -> Form:
    """The form that `Design.qasm` takes as its `version`."""
    name = str(version).lower().removesuffix(".0")
    if name not in _FORMS:
        choices = "2 or 3, or the form stdgates or braket"
        raise InputError(f"the version of OpenQASM must be {choices}, not {version!r}", "version")
    return _FORMS[name]


def program(gates: Iterable[str], qubits: int, version: int | str, preparation: object = "") -> str:
    """The preparation, the gates, and then a measurement of every qubit."""
    form = form_named(version)
    body = _gates_of(preparation, qubits, form) + "".join(f"{gate};\n" for gate in gates)
    for pattern, replacement in form.replaced.items():
        body = re.sub(r"(?:^|(?<=[;{] )|(?<=;))" + pattern, replacement, body, flags=re.M)
    measurements = "".join(map(form.measurement.format, range(qubits)))
    return form.header + form.declarations.format(qubits) + body + measurements


def _gates_of(preparation: object, qubits: int, form: Form) -> str:
    text = bare(preparation, qubits)
    try:
        return in_gates(text, (*_IN_EVERY_FORM, *form.gates.split()))
    except Untranslatable:
        # Modifiers, loops and parameters are valid beside the standard gates.
        if "stdgates" in form.header and re.search(r"@|\b(?:for|input|const|def|let)\b", text):
            return text
        raise
