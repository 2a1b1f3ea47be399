"""What `fermiq plan` takes from a config: the Hamiltonian, a guess of the state, and its sector."""

from typing import cast

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Json
from fermiq_jax.config.document import read_document
from fermiq_jax.config.plan import build_system
from fermiq_jax.config.schema import Config
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, under_key
from fermiq_jax.experiment.planning.wanted import Wanted, products_of
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.state import State


def subject_of_a_plan(path: str) -> tuple[Hamiltonian, State, SlaterSpace, int]:
    """With the config's seed. Where it has no state, the guess is the Hartree-Fock one."""
    tree = read_document(path).tree
    has_state = not isinstance(tree, dict) or "state" in map(str.lower, map(str, tree))
    # A config for a run needs these keys, and a plan reads neither.
    unused: Json = {"estimate": ["energy"]} if has_state else {"estimate": ["energy"], "modes": 1}
    run, *others = load_sweep(path, defaults=unused).runs
    if others:
        raise InputError("a plan is for one system; take the sweep out of the config")
    with run.locating():
        found = _with_its_state(run.config) if has_state else _with_a_mean_field(run.config)
    return *found, run.config.seed


def _with_its_state(config: Config) -> tuple[Hamiltonian, State, SlaterSpace]:
    system = build_system(config)
    if system.hamiltonian is None:
        raise InputError("there is no Hamiltonian to measure; add this key", "hamiltonian")
    if isinstance(system.placeholder, Stored):
        raise InputError("the guess must be a known state, and not records", "state")
    space = SlaterSpace.from_config(config, system)
    limits.require(space.orbitals, limits.PLANNED_ORBITALS, "the orbitals to plan for", "state")
    with under_key("state"):
        return system.hamiltonian, cast(State, system.solve()), space


def _with_a_mean_field(config: Config) -> tuple[Hamiltonian, State, SlaterSpace]:
    with under_key("hamiltonian"):
        if config.hamiltonian is None:
            raise InputError("there is no Hamiltonian to measure; add this key, or a state")
        hamiltonian, electrons = config.hamiltonian.model()
        if (electrons := config.electrons or electrons) is None:
            raise InputError("it does not fix the electrons; give them, or a state as the guess")
        space = SlaterSpace.on_modes(hamiltonian.modes, electrons)
        limits.require(space.orbitals, limits.PLANNED_ORBITALS, "the orbitals to plan for")
        normal = Wanted(space, products_of([hamiltonian], space.modes)).tensors[0].mean_field(space)
    return hamiltonian, GaussianState.from_correlations(normal), space
