"""Where things stood in earlier releases, so that programs and pickles written then work."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

from fermiq_jax.common.foreign import Unchecked

_PACKAGE = "fermiq_jax"
# Each old module, and the one that holds most of it now. Any public name is found in all of them.
_MODULES = {
    "arguments": "common.arguments",
    "checks": "inputs.checks",
    "engine.methods": "engine.planner",
    "estimate.averages": "estimate",
    "estimate.integrals": "estimate",
    "estimate.observable": "engine.observable",
    "estimate.result": "engine.estimate",
    "estimate.samplers": "engine.samplers",
    "experiment.calibration": "experiment.random.calibration",
    "experiment.circuits": "experiment.device.circuits",
    "experiment.counts": "experiment.device.counts",
    "experiment.ensemble": "experiment.ensembles.majorana_faults",
    "experiment.mapped": "engine.stored",
    "experiment.pairings": "experiment.random.pairings",
    "experiment.records": "experiment.random.records",
    "experiment.rotations": "experiment.ensembles.majorana",
    "experiment.settings": "experiment.ensembles.repeats",
    "experiment.shots": "experiment.random.shots",
    "experiment.survey": "experiment.random.survey",
    "experiment.unitaries": "experiment.ensembles.orbital",
    "experiment.unitary_ensemble": "experiment.ensembles.orbital_faults",
    "files": "inputs",
    "files.archive": "inputs.archive",
    "files.arrays": "inputs.arrays",
    "files.atomic": "store.atomic",
    "files.containers": "inputs.containers",
    "files.delimited": "inputs.delimited",
    "files.lock": "store.lock",
    "files.text": "inputs.text",
    "foreign": "common.foreign",
    "formats": "inputs",
    "formats.fcidump": "interop.fcidump",
    "formats.interop": "interop",
    "formats.records": "store.records_file",
    "formats.samples": "store.draws_file",
    "kernels.arrays": "common.arrays",
    "kernels.determinants": "kernels.vectors.determinants",
    "kernels.elimination": "kernels.matrices.elimination",
    "kernels.fock": "kernels.vectors.fock",
    "kernels.givens": "kernels.matrices.givens",
    "kernels.library_calls": "kernels.matrices.library_calls",
    "kernels.normal_form": "kernels.matrices.normal_form",
    "kernels.occupations": "kernels.vectors.occupations",
    "kernels.pfaffian": "kernels.matrices.pfaffian",
    "kernels.plan": "kernels.tiling",
    "kernels.rotation": "kernels.matrices.rotation",
    "kernels.subsets": "kernels.matrices.subsets",
    "limits": "common.limits",
    "moved": "common.moved",
    "observables.amplitudes": "observables.overlaps.amplitudes",
    "observables.antiflatness": "observables.overlaps.antiflatness",
    "observables.controls": "observables.integrals.controls",
    "observables.densities": "observables.moments.densities",
    "observables.energy": "observables.moments.energy",
    "observables.entropy": "observables.integrals.entropy",
    "observables.expectation": "observables.integrals.expectation",
    "observables.fidelity": "observables.overlaps.fidelity",
    "observables.greens_function": "observables.moments.greens_function",
    "observables.linear": "observables.moments.linear",
    "observables.mass": "observables.integrals.mass",
    "observables.minors": "observables.slater.minors",
    "observables.operators": "observables.moments.operators",
    "observables.parity": "observables.moments.parity",
    "observables.projectors": "observables.slater.projectors",
    "observables.purity": "observables.overlaps.purity",
    "observables.q_norm": "observables.integrals.q_norm",
    "observables.rdm": "observables.moments.rdm",
    "observables.sparse_rdm": "observables.moments.sparse_rdm",
    "observables.squares": "observables.overlaps.squares",
    "observables.strings": "observables.moments.strings",
    "registry": "common.registry",
    "runs.devices": "runs.hardware.devices",
    "runs.hosts": "runs.hardware.hosts",
    "runs.machine": "runs.hardware.machine",
    "runs.results": "store.result_file",
    "runs.signals": "runs.hardware.signals",
    "solvers.motion": "dynamics.motion",
    "solvers.propagator": "dynamics.propagator",
    "solvers.sectors": "operators.sectors",
    "solvers.unitary": "dynamics.unitary",
    "space": "spaces",
    "space.base_law": "spaces.laws.base_law",
    "space.closed_forms": "spaces.closed_forms",
    "space.coordinates": "spaces.coordinates",
    "space.phase_space": "spaces.phase_space",
    "spaces.base_law": "spaces.laws.base_law",
    "spaces.cube": "spaces.laws.cube",
    "spaces.radial": "spaces.laws.radial",
    "spaces.spectrum": "spaces.laws.spectrum",
    "states.checks": "inputs.checks",
    "states.dense": "states.fock.expansion",
    "states.admission": "states.q_function",
    "states.fock_matrix": "states.state",
    "solvers.subsystems": "solvers.transformations",
    "solvers.evolution": "solvers.transformations",
    "states.density": "states.fock.density",
    "states.diagonalise": "solvers.diagonalise",
    "states.exact": "exact",
    "states.expansion": "states.fock.expansion",
    "states.gaussian": "states.covariance.gaussian",
    "states.gaussian_kernels": "states.covariance.kernels",
    "states.hamiltonians": "operators.hamiltonians",
    "states.models": "operators.models",
    "states.orders": "states.fock.orders",
    "states.p_function": "states.covariance.p_function",
    "states.sector": "states.slater.ci_vector",
    "states.sector_moments": "states.slater.moments",
    "states.sector_weights": "spaces.slater",
    "states.simulate": "experiment.simulate",
    "states.slater_kernels": "states.slater.kernels",
    "states.stored": "engine.stored",
    "states.strings": "operators.strings",
    "states.thermal": "states.covariance.thermal",
    "states.vector": "states.fock.vector",
    "states.vector_kernels": "states.fock.kernels",
    "text": "common.text",
}
_FOLDERS = ("files", "formats", "space")
_STATE_METHODS = {
    "_weigher": "make_weigher",
    "_sampler": "make_sampler",
    "_moments": "majorana_moments",
    "_weight": "smooth_weight",
    "_rdm": "rdm_of_order",
    "_floats": "draw_floats",
    "_work": "draw_work",
    "_needs_eigenvalues": "needs_eigenvalues",
    "_has_direct_draws": "has_direct_draws",
}


def answer_to_old_names(state: type) -> None:
    """A state may define either name of a method, and is given the other."""
    own = dict(vars(state))
    for old, new in _STATE_METHODS.items():
        for given, missing in ((old, new), (new, old)):
            if given in own and missing not in own:
                setattr(state, missing, own[given])


class _Finder:
    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, old = name.partition(".")[::2]
        if package != _PACKAGE or old not in _MODULES:
            return None
        return ModuleSpec(name, self, is_package=old in _FOLDERS)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        root = sys.modules[_PACKAGE]
        new = importlib.import_module(f".{_MODULES[module.__name__.partition('.')[2]]}", _PACKAGE)
        if not hasattr(module, "__path__"):
            vars(module).update({n: v for n, v in vars(new).items() if n[:2] != "__"})

        def public(name: str) -> Unchecked:
            if name not in root.__all__:
                raise AttributeError(name)
            return getattr(root, name)

        vars(module)["__getattr__"] = public


def install() -> None:
    """Let the old names of modules be imported."""
    sys.meta_path.insert(0, _Finder())
