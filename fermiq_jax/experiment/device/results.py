"""The result objects of Qiskit, Cirq and Braket, known by their types and never imported."""

import re

import numpy as np

from fermiq_jax.common import foreign
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError


def items_of(data: Unchecked) -> Unchecked:
    """One item for each circuit, if this is the result of a whole job."""
    if foreign.is_a(data, "qiskit.Result"):
        return [data.get_counts(index) for index in range(len(data.results))]
    return list(data) if foreign.is_a(data, "qiskit.PrimitiveResult") else data


def shots_of(item: Unchecked, qubits: int | None) -> tuple[Unchecked, str | None]:
    """Counts or an array of bits, and where its library puts qubit 0. Others stay as they are."""
    if foreign.is_a(item, "qiskit.Result", "qiskit.PrimitiveResult"):
        item, *others = items_of(item)
        if others:
            raise InputError("this is the result of several circuits; pass it as all the data")
        return shots_of(item, qubits)[0], "right"
    if foreign.is_a(item, "qiskit.PubResult", "qiskit.DataBin", "qiskit.BitArray"):
        return _of_qiskit(item, qubits), "right"
    if foreign.is_a(item, "qiskit.QuasiDistribution", "qiskit.ProbDistribution"):
        raise InputError(PROBABILITIES)
    if foreign.is_a(item, "cirq.Result"):
        return _of_cirq(item.measurements), "left"
    if foreign.is_a(item, "braket.GateModelQuantumTaskResult"):
        if item.measurements is None:
            raise InputError(PROBABILITIES)
        return np.asarray(item.measurements)[:, np.argsort(item.measured_qubits)], "left"
    return item, None


PROBABILITIES = "these are probabilities, which have no error bar; give the shots, or their counts"


def _of_qiskit(item: Unchecked, qubits: int | None) -> np.ndarray:
    registers = (
        {"": item}
        if foreign.is_a(item, "qiskit.BitArray")
        else dict((item.data if hasattr(item, "data") else item).items())
    )
    if not all(foreign.is_a(bits, "qiskit.BitArray") for bits in registers.values()):
        raise InputError("this result holds no shots; run the circuits with a sampler")
    whole = [bits for bits in registers.values() if bits.num_bits == qubits or len(registers) == 1]
    if len(whole) != 1:
        problem = f"this result has the registers {', '.join(registers)}"
        raise InputError(f"{problem}; pass the one that holds every qubit, as result.data.NAME")
    (bits,) = whole
    if bits.size > 1:
        raise InputError(
            "this result holds several values of parameters; pass one for each setting"
        )
    return np.unpackbits(bits.array.reshape(bits.num_shots, -1), axis=1)[:, -bits.num_bits :]


def _of_cirq(measurements: dict[str, np.ndarray]) -> np.ndarray:
    """Several keys must be numbered, as those of an OpenQASM register are."""
    keys = list(measurements)
    if len(keys) > 1:
        matches = [re.fullmatch(r"(\D*)(\d+)(\D*)", key) for key in keys]
        if len({match and (match[1], match[3]) for match in matches}) > 1 or not matches[0]:
            problem = f"the order of the measurement keys {', '.join(keys[:4])} is not clear"
            raise InputError(f"{problem}; measure all the qubits under one key, or number the keys")
        keys.sort(key=lambda key: int(re.sub(r"\D", "", key)))
    if not keys:
        raise InputError("this result holds no measurement")
    return np.hstack([measurements[key] for key in keys])
