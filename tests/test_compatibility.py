"""Programs written against release 0.1 keep working, and editors see every public name."""

import ast
import importlib
import subprocess
import sys

import jax
import pytest
from support import ROOT, SAMPLES, assert_agrees, assert_close, example

import fermiq_jax as fq

OLD_IMPORTS = {
    "errors": "FermiqWarning InputError",
    "estimate": "energy gradient volume",
    "estimate.averages": "energy wehrl_entropy",
    "estimate.integrals": "integral volume",
    "estimate.result": "Estimate GreensFunction",
    "formats.fcidump": "read_fcidump",
    "formats.interop": "from_pyscf from_openfermion",
    "formats.records": "open_records save_records",
    "formats.samples": "open_samples",
    "kernels.plan": "kernels_for",
    "runs.results": "Result load",
    "runs.runner": "run",
    "space.base_law": "ReferenceDistribution Points",
    "space.closed_forms": "log_volume",
    "space.coordinates": "in_domain x_from_zeta",
    "space.phase_space": "PhaseSpace",
    "states.dense": "gaussian_operator",
    "states.diagonalise": "solve",
    "states.exact": "rdm parity",
    "states.hamiltonians": "InteractingHamiltonian QuadraticHamiltonian",
    "states.models": "kitaev",
    "states.simulate": "simulate_records",
    "states.state": "State QSampler Weigher",
    "states.stored": "Draws Records",
}


@pytest.mark.parametrize("module", OLD_IMPORTS)
def test_old_imports(module):
    for name in OLD_IMPORTS[module].split():
        found = getattr(importlib.import_module(f"fermiq_jax.{module}"), name)
        assert name not in fq.__all__ or found is getattr(fq, name)


def test_old_imports_from_a_folder():
    code = "from fermiq_jax.space import closed_forms; from fermiq_jax.states import exact, models"
    code += "; from fermiq_jax.formats import interop; from fermiq_jax.states.exact import *; rdm"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


class OldStyle(fq.State):
    inner: fq.State

    modes = property(lambda self: self.inner.modes)
    covariance = property(lambda self: self.inner.covariance)

    def _weigher(self, on_edge):
        def weigh(inner, x, tile):
            assert tile.plan.lanes == x.shape[-1]
            return inner(x, tile)

        return jax.tree_util.Partial(weigh, self.inner._weigher(on_edge))

    def _sampler(self):
        return self.inner._sampler()

    def _moments(self, indices):
        return self.inner._moments(indices)


@pytest.mark.parametrize("method", ["importance", "direct"])
def test_a_state_with_the_old_names(key, method):
    state = OldStyle(example("gaussian", 2)[0])
    found = fq.estimate.greens_function(key, fq.PhaseSpace(2), state, SAMPLES, method=method)
    assert_agrees(found.covariance, state.covariance, 0.02)
    assert_close(fq.exact.rdm(state), fq.exact.rdm(state.inner))


def test_no_module_imports_a_private_name():
    for path in (ROOT / "fermiq_jax").rglob("*.py"):
        imports = (
            n for n in ast.walk(ast.parse(path.read_bytes())) if isinstance(n, ast.ImportFrom)
        )
        names = [alias.name for line in imports for alias in line.names]
        assert not [name for name in names if name[0] == "_" != name[1]], path


@pytest.mark.slow
def test_a_type_checker_objects_to_a_wrong_name_or_keyword(tmp_path):
    lines = [
        "import fermiq_jax as fq",
        "state = fq.GaussianState.thermal(fq.QuadraticHamiltonian([[1.0]]), beta=2)",
        "fq.PhaseSpase(1)",
        "fq.PhaseSpace(mode=1)",
        "fq.estimate.enrgy",
        "fq.exact.rdm(state, ordr=2)",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", tmp_path / "user.py"]
    shown = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    assert {line.split(":")[1] for line in shown.splitlines() if ": error" in line} == set("3456")
