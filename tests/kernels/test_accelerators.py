"""What can be shown of a GPU or a TPU with neither at hand."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from support import KINDS, assert_agrees, example

import fermiq_jax as fq

ESTIMATE = fq.estimate
SPACE, PURE, TILTED = fq.PhaseSpace(3, 0.5), fq.PhaseSpace.pure(3), fq.PhaseSpace(3, 0, -2)


def observables(key, state):
    interacting = fq.InteractingHamiltonian(np.eye(3), oracle.random_two_body(3))
    records = fq.simulate_records(key, state, 4096)
    return (
        ESTIMATE.rdm(key, PURE, records),
        ESTIMATE.density_correlations(key, PURE, records),
        ESTIMATE.energy(key, PURE, records, interacting),
        ESTIMATE.correlation(key, PURE, records, "0^ 1^ 2^ 2 1 0"),
    )


def gradient(key, state):
    def loss(h):
        state = fq.GaussianState.thermal(fq.QuadraticHamiltonian(h), 1.0)
        return ESTIMATE.q_norm(key, fq.PhaseSpace(4), state).mean

    return jax.grad(loss)(state.normal.real)


def by(method, space):
    return lambda key, state: ESTIMATE.wehrl_entropy(key, space, state, 10**6, method=method)


KERNELS = {
    "rejection": (by("rejection", SPACE), "gaussian", 3),
    "telescoping": (lambda key, state: ESTIMATE.log_normalization(key, TILTED), "gaussian", 3),
    "observables": (observables, "mixture", 3),
    "gradient": (gradient, "gaussian", 4),
    "large": (lambda key, s: ESTIMATE.greens_function(key, fq.PhaseSpace(9), s), "gaussian", 9),
    "large vector": (by("importance", fq.PhaseSpace.pure(7)), "vector", 7),
    "pfaffian": (lambda key, state: fq.slog_pfaffian(state.covariance), "gaussian", 4),
    **{f"direct {kind}": (by("direct", SPACE), kind, 3) for kind in KINDS[2:]},
}
# Both platforms implement these themselves.
DEVICE_CALLS = re.compile(r"cu(solver|blas|_lu)\w*|Qr|Eigh|LuDecomposition|ProductOfElementary\w*")


@pytest.mark.parametrize(("platform", "target"), [("gpu", "cuda"), ("tpu", "tpu")])
@pytest.mark.parametrize("name", KERNELS)
def test_float32_kernels_lower_cleanly(key, float32, name, platform, target):
    kernel, kind, modes = KERNELS[name]
    state = example(kind, modes)[0]
    with fq.kernels_for(platform):
        text = jax.jit(kernel).trace(key, state).lower(lowering_platforms=(target,)).as_text()
    assert "f64" not in re.sub(r'"0x[0-9A-F]+"', "", text)
    for call in set(re.findall(r'custom_call @"?([\w.]+)', text)):
        assert DEVICE_CALLS.fullmatch(call)
    for product in re.findall(r"stablehlo\.dot_general.*", text):
        assert "[HIGHEST, HIGHEST]" in product


@pytest.mark.parametrize(
    ("kind", "modes", "method"),
    [("gaussian", 4, "direct"), ("gaussian", 9, "importance"), ("mixture", 3, "direct")],
)
def test_an_accelerators_kernels_on_the_cpu(key, float32, kind, modes, method):
    state, rho = example(kind, modes)
    exact = state.covariance if modes > 4 else jnp.asarray(oracle.covariance(rho))
    with fq.kernels_for("gpu"):
        found = ESTIMATE.greens_function(key, fq.PhaseSpace(modes), state, 2**14, method=method)
    assert_agrees(found.covariance, exact, 0.06)
