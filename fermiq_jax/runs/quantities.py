"""What each name under `estimate` measures, by which methods, and its exact value."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from fermiq_jax import exact
from fermiq_jax.engine.estimate import GreensFunction
from fermiq_jax.engine.methods import STATE_METHODS, WEIGHTED_METHODS
from fermiq_jax.engine.observable import Observable
from fermiq_jax.errors import InputError
from fermiq_jax.observables.energy import Energy
from fermiq_jax.observables.entropy import Entropies, Norm, exact_entropies
from fermiq_jax.observables.rdm import DensityCorrelations, MajoranaStrings, Rdm2, TwoPoint
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.operators.strings import check_rdm_size
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.gaussian import GaussianState
from fermiq_jax.states.state import State


class Setting(NamedTuple):
    space: PhaseSpace
    hamiltonian: Hamiltonian | None
    samples: int

    @property
    def required_hamiltonian(self) -> Hamiltonian:
        if self.hamiltonian is None:
            message = "energy needs a Hamiltonian, and this state has none; add the key hamiltonian"
            raise InputError(message)
        return self.hamiltonian


class Quantity(NamedTuple):
    """`observable` never sees the state, and `exact` never sees a draw."""

    observable: Callable[[Setting], Observable]
    exact: Callable[[Setting, State], dict[str, Any]]
    numbers: Callable[[int], int] = lambda modes: 2
    methods: tuple[str, ...] = STATE_METHODS


def _rdm2(setting: Setting) -> Rdm2:
    check_rdm_size(setting.space.modes, 2)
    return Rdm2(setting.space, setting.samples)


QUANTITIES = {
    "q_norm": Quantity(lambda _: Norm(), lambda *_: {"q_norm": 1.0}, methods=WEIGHTED_METHODS),
    "greens_function": Quantity(
        lambda setting: TwoPoint(setting.space),
        lambda _, state: _two_point(state),
        lambda modes: 9 * modes**2,
    ),
    "rdm2": Quantity(_rdm2, lambda _, state: {"rdm2": exact.rdm(state)}, lambda m: 2 * m**4),
    "density_correlations": Quantity(
        lambda setting: DensityCorrelations(setting.space),
        lambda _, state: {"density_correlations": exact.density_correlations(state)},
        lambda modes: modes**2,
    ),
    "energy": Quantity(
        lambda setting: Energy(setting.space, setting.required_hamiltonian),
        lambda setting, state: {"energy": exact.energy(state, setting.required_hamiltonian)},
    ),
    "parity": Quantity(
        lambda setting: MajoranaStrings.parity(setting.space),
        lambda _, state: {"parity": exact.parity(state)},
    ),
    "wehrl_entropy": Quantity(
        lambda setting: Entropies(setting.space),
        lambda setting, state: exact_entropies(setting.space, state),
    ),
}


def _two_point(state: State) -> dict[str, Any]:
    # The covariance of a large vector is costly, so it is found once.
    gaussian = GaussianState._trusted(state.covariance)
    return {name: getattr(gaussian, name) for name in GreensFunction._fields}


def exact_mass(name: str, space: PhaseSpace) -> dict[str, float]:
    log = space.log_volume if name == "volume" else space.log_normalization
    return {f"log_{name}": log, name: math.exp(log) if log < 709 else math.inf}
