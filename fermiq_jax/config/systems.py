"""States and Hamiltonians from their sections of a config.

Building is quick, and makes every check. Solving for the state waits until it is needed.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fermiq_jax import limits
from fermiq_jax.config import schema
from fermiq_jax.errors import InputError, under_key
from fermiq_jax.files.arrays import read_array
from fermiq_jax.operators import models
from fermiq_jax.operators.hamiltonians import Hamiltonian, QuadraticHamiltonian, split_hamiltonian
from fermiq_jax.states.density import DensityMatrix
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.mixture import Mixture
from fermiq_jax.states.p_function import PFunction
from fermiq_jax.states.state import State
from fermiq_jax.states.vector import StateVector
from fermiq_jax.store.records_file import RecordFile


@dataclass(frozen=True)
class System:
    """`outline` is a state of the right kind and size, for planning. `solve` gives the real one."""

    outline: State | RecordFile
    solve: Callable[[], Any]
    hamiltonian: Hamiltonian | None = None

    @property
    def modes(self) -> int:
        return self.outline.modes if isinstance(self.outline, State) else self.outline.space.modes


def build_system(config: schema.Config) -> System:
    with under_key("state"):
        system = _system(config.state, config.modes)
    if config.modes not in (None, system.modes):
        message = f"the state has {system.modes} modes, not {config.modes}"
        raise InputError(f"{message}; correct modes or leave it out", "modes")
    if config.hamiltonian is None:
        return system
    with under_key("hamiltonian"):
        hamiltonian, _ = _model(config.hamiltonian)
    split_hamiltonian(hamiltonian, system.modes)
    return System(system.outline, system.solve, hamiltonian)


def _system(section: Any, modes: int | None) -> System:
    if isinstance(section, schema.Mixture):
        return _mixture(section, modes)
    if not isinstance(section, schema.Thermal | schema.Fcidump):
        state = _given(section, modes)
        return System(state, lambda: state)
    (hamiltonian, electrons), beta = _model(section), float(section.beta)
    modes = hamiltonian.modes
    if isinstance(hamiltonian, QuadraticHamiltonian):
        thermal = functools.partial(GaussianState.thermal, hamiltonian, beta)
        return System(GaussianState.infinite_temperature(modes), thermal, hamiltonian)
    # SciPy's sparse solvers are slow to load.
    from fermiq_jax.solvers.diagonalise import sector_bases, solve

    size_key = "shape" if isinstance(section, schema.Hubbard) else "path"
    limits.require(modes, limits.VECTOR_MODES, "the number of modes to diagonalise", size_key)
    sector_bases(hamiltonian, electrons, beta)
    outline: State = DensityMatrix._in_sector(np.ones((1, 1)), np.zeros(1), modes)
    if math.isinf(beta):
        outline = StateVector(np.eye(1, 2**modes)[0])
    return System(outline, functools.partial(solve, hamiltonian, electrons, beta), hamiltonian)


def _model(section: Any) -> tuple[Hamiltonian, Any]:
    """The Hamiltonian, and the electrons that the section names."""
    match section:
        case schema.Quadratic():
            delta = _matrix(section, "delta") if section.delta else None
            return QuadraticHamiltonian(_matrix(section, "h"), delta, section.mu), None
        case schema.Kitaev():
            couplings = _numbers(section.hopping), _numbers(section.pairing)
            return models.kitaev(section.sites, *couplings, section.mu, section.periodic), None
        case schema.Bcs():
            return models.bcs(_numbers(section.energies), _numbers(section.gap), section.mu), None
        case schema.Hubbard():
            t, u = _numbers(section.hopping), section.interaction
            model = models.hubbard(section.shape, t, u, section.mu, section.periodic)
            return model, section.electrons
    from fermiq_jax.interop.fcidump import read_fcidump

    with under_key("path"):
        return read_fcidump(section.path, section.general_spin)


def _given(section: Any, modes: int | None) -> State | RecordFile:
    match section:
        case schema.InfiniteTemperature():
            if modes is None:
                raise InputError("nothing fixes the size of this state; give modes")
            return GaussianState.infinite_temperature(modes)
        case schema.Occupations():
            return GaussianState.from_occupations(_numbers(section.n))
        case schema.Gaussian(covariance=None):
            anomalous = _matrix(section, "anomalous") if section.anomalous else None
            return GaussianState.from_correlations(_matrix(section, "normal"), anomalous)
        case schema.Gaussian():
            return GaussianState(_matrix(section, "covariance"))
        case schema.PFunction():
            weights = None if section.weights is None else _numbers(section.weights)
            with under_key("covariances"):
                covariances = _stack(section.covariances)
            return PFunction(covariances, weights)
    try:
        if section.type == "records":
            return RecordFile(section.path, section.order)
        kind = StateVector if section.type == "statevector" else DensityMatrix
        return kind(section.path, section.order, section.spin_order)
    except InputError as error:
        key = "spin_order" if error.key == ("spin_order",) else "path"
        raise InputError(str(error), key) from None


def _mixture(section: schema.Mixture, modes: int | None) -> System:
    parts: dict[int, System] = {}
    sized_first = sorted(
        enumerate(section.states), key=lambda part: isinstance(part[1], schema.InfiniteTemperature)
    )
    for index, part in sized_first:
        with under_key("states", index):
            if isinstance(part, schema.Records):
                raise InputError("records cannot be mixed with states; give them alone", "type")
            parts[index] = _system(part, modes)
        modes = parts[index].modes
    systems, weights = [parts[index] for index in sorted(parts)], _numbers(section.weights)
    outline = Mixture(weights, [system.outline for system in systems])  # type: ignore[misc]
    return System(outline, lambda: Mixture(weights, [system.solve() for system in systems]))


def _numbers(values: Any) -> np.ndarray:
    array = np.array(values, dtype=object).astype(complex)
    return array if array.imag.any() else array.real


def _matrix(section: schema.Section, name: str) -> np.ndarray:
    with under_key(name):
        return _read(getattr(section, name), 2, name)


def _read(value: Any, axes: int, name: str = "covariances") -> np.ndarray:
    if isinstance(value, str):
        return read_array(value, axes, 2 * limits.MODES, name)
    return _numbers(value)


def _stack(value: Any) -> np.ndarray:
    if isinstance(value, str):
        return _read(value, axes=3)
    matrices = []
    for index, item in enumerate(value):
        with under_key(index):
            matrices.append(_read(item, axes=2))
            limits.require(
                16 * matrices[0].size * len(value), limits.ARRAY_BYTES, "their size in bytes"
            )
            if matrices[-1].shape != matrices[0].shape:
                raise InputError("this matrix and the first differ in size; make them equal")
    return np.array(matrices)
