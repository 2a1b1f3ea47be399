"""The C++ kernels beside their JAX references, in each build that this processor can run."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from support import assert_close, example, needs_compiler

import fermiq_jax as fq
from fermiq_jax.kernels.native import forms, library
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.kernels.tiling import Tiling, using_kernels

BUILDS = library.load().builds
ESTIMATE, KEY = fq.estimate, jax.random.key(3)
needs_library = pytest.mark.skipif(not BUILDS, reason=library.load().problem)


def chain(modes, beta=1.5):
    return fq.GaussianState.thermal(fq.models.kitaev(modes, 1 + 0.3j, 0.7, 0.4), beta)


def two_point(space, method, samples=2100, beta=1.5):
    found = ESTIMATE.greens_function(KEY, space, chain(space.modes, beta), samples, method=method)
    return found.normal, found.covariance


def sifted(modes):
    space, state = fq.PhaseSpace(modes, 0.5), chain(modes)
    return ESTIMATE.greens_function(KEY, space, state, 2_000_003, method="rejection").covariance


def vector(modes):
    return fq.StateVector(oracle.random_vector(modes))


def ci_vector():
    ci = oracle.complex_normal(np.random.default_rng(0), 10, 5)
    return fq.CIVector(ci / np.linalg.norm(ci), 5, (3, 1))


def slope_of_an_energy(space, make, parameters):
    hamiltonian = fq.models.kitaev(space.modes, 1 + 0.3j, 0.5, 1)
    return jax.jit(jax.grad(lambda p: ESTIMATE.energy(KEY, space, make(p), hamiltonian, 403).mean))(
        jnp.asarray(parameters)
    )


def gaussian_slopes(space, beta):
    return slope_of_an_energy(space, fq.GaussianState, chain(space.modes, beta).covariance)


# Counts are odd, so that vectors and blocks are partly filled.
JOBS = {
    "one mode": lambda: two_point(fq.PhaseSpace(1, -0.9), "importance"),
    "by minors": lambda: two_point(fq.PhaseSpace(3, 0.5), "importance"),
    "pure": lambda: two_point(fq.PhaseSpace.pure(4), "importance", beta=3),
    "direct at s = 5": lambda: two_point(fq.PhaseSpace(4, 0, 5), "direct", 301),
    "short frame": lambda: two_point(fq.PhaseSpace(7), "importance", 531, beta=0.6),
    "two modes": lambda: two_point(fq.PhaseSpace(2), "direct", 77),
    "past one strip": lambda: ESTIMATE.q_norm(KEY, fq.PhaseSpace(66), chain(66), 403),
    "a narrow spectrum": lambda: fq.PhaseSpace(9, -0.99, 1e5).sample(KEY, 3),
    "points of Q": lambda: fq.sample_q(KEY, fq.PhaseSpace(5), chain(5), 1),
    "sieve": lambda: sifted(3),
    "telescope": lambda: ESTIMATE.log_normalization(KEY, fq.PhaseSpace(3, 2.5), 99),
    "vector weights": lambda: ESTIMATE.q_norm(KEY, fq.PhaseSpace(7), vector(7), 403),
    "slopes": lambda: gaussian_slopes(fq.PhaseSpace(5), 1.5),
    "slopes where w vanishes": lambda: gaussian_slopes(fq.PhaseSpace.pure(3), np.inf),
    "vector slopes": lambda: slope_of_an_energy(
        fq.PhaseSpace(7), fq.StateVector, oracle.random_vector(7)
    ),
    "determinants": lambda: fq.sample_q(KEY, ci_vector().space, ci_vector(), 37),
    "minors": lambda: ESTIMATE.q_norm(KEY, ci_vector().space, ci_vector(), 403),
    "mixed vectors": lambda: fq.sample_q(KEY, fq.PhaseSpace(3), example("density", 3)[0], 37),
}


@functools.cache
def by_jax(job, x64):
    with jax.enable_x64(x64), using_kernels("jax"):
        return jax.tree.leaves(JOBS[job]())


# The check under the sanitizers runs them all.
LATER = [pytest.mark.slow, pytest.mark.exhaustive]
QUICK = ("two modes", "pure", "minors", "vector weights", "slopes where w vanishes")


@needs_library
@pytest.mark.parametrize("job", [pytest.param(j, marks=LATER * (j not in QUICK)) for j in JOBS])
def test_every_build_and_precision_gives_the_references_answer(monkeypatch, job):
    for build in BUILDS:
        monkeypatch.setattr(library, "load", functools.partial(library.Library, (build,)))
        for x64, tolerance in ((True, 1e-5), (False, 1e-4)):
            with jax.enable_x64(x64), using_kernels("native"):
                found = jax.tree.leaves(JOBS[job]())
            # A state's frame is fixed only up to turns within each mode, which rounding chooses.
            expected = by_jax(job, x64 or job not in ("points of Q", "direct at s = 5"))
            for ours, theirs in zip(found, expected, strict=True):
                assert_close(ours, theirs, tolerance)


@needs_compiler
def test_the_install_built_the_kernels():
    assert library.load().problem == ""


@needs_library
@pytest.mark.parametrize("modes", [3, 4])
def test_the_sieve_keeps_every_draw_with_short_rows(modes):
    space, count = fq.PhaseSpace(modes), 2**16
    x, _ = space.sample_cube(KEY, count)
    passes = (np.sum(np.floor(16 * abs(x)) ** 2, axis=-1) < 256).all(axis=-1)
    zero, tiling = jnp.uint32(0), Tiling("cpu", 1024, kernels=BUILDS[-1])
    tile = Tile(jax.random.key_data(KEY), zero, zero, jnp.int32(count), tiling)
    picked, used = space.proposal(10**12).sieve(tile)
    found = np.sum(picked < count)
    assert used == count
    assert set(np.flatnonzero(passes)) <= set(picked[:found].tolist())
    assert 0 < found < count / 200


@needs_library
@pytest.mark.parametrize(
    ("shape", "dtype", "problem"),
    [
        ((4, 4, 7), float, "result 1"),
        ((4, 2, 8), float, "argument 1"),
        ((4, 4, 8), "f4", "argument 1"),
    ],
)
def test_an_entry_point_checks_its_shapes(shape, dtype, problem):
    arrays = jnp.zeros(shape, dtype), jnp.zeros((3, 4)), jnp.ones(4), jnp.ones(2)
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=f"{problem} has a wrong"):
        jax.block_until_ready(forms.call(BUILDS[0], "weigh", [((8,), jnp.float64)], *arrays))


def occupation(beta, key=KEY):
    state = fq.GaussianState.thermal(fq.models.kitaev(2, 1, 0.7, 0.4), beta)
    return ESTIMATE.greens_function(key, fq.PhaseSpace(2), state, 500).occupations.mean[0]


@needs_library
def test_transformations_see_through_the_kernels():
    betas = jnp.array([1 - 1e-3, 1, 1 + 1e-3])
    low, middle, high = jax.jit(jax.vmap(occupation))(betas)
    assert_close(middle, occupation(1.0))
    assert_close(jax.jit(jax.grad(occupation))(1.0), (high - low) / 2e-3, 1e-6)
    assert_close(jax.jit(jax.hessian(occupation))(1.0), (high - 2 * middle + low) / 1e-6, 1e-5)


@needs_library
def test_native_kernels_stay_out_of_other_programs():
    with using_kernels("native"):
        traced = jax.jit(occupation).trace(1.0)
        exported = jax.export.export(jax.jit(lambda key: fq.PhaseSpace(2).sample(key, 3)))(KEY)
    assert "@fermiq_two_point" in traced.lower().as_text()
    assert "@fermiq_" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "@fermiq_" not in exported.mlir_module()
    assert_close(exported.call(KEY), fq.PhaseSpace(2).sample(KEY, 3), 1e-6)


@needs_library
def test_the_choice_of_kernels(monkeypatch):
    config = {"modes": 3, "estimate": "volume", "method": "rejection", "samples": 3_000_000}
    results = [
        fq.run(config | {"kernels": "jax"}),
        fq.run(config | {"kernels": "native", "batch": 99_991}),
    ]
    monkeypatch.setenv("FERMIQ_KERNELS", "jax")
    results.append(fq.run(config))
    assert [result.environment.kernels for result in results] == ["jax", "native", "jax"]
    assert len({result.estimates.volume.accepted for result in results}) == 1
    monkeypatch.setenv("FERMIQ_KERNELS", "nativ")
    with pytest.raises(fq.InputError, match="FERMIQ_KERNELS is 'nativ'; did you mean native"):
        fq.PhaseSpace(1).sample(KEY, 1)
