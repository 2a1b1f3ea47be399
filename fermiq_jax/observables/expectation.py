"""The user's own function of X as an observable."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import Source, observe, run_job, sample_count
from fermiq_jax.engine.methods import choose_method, state_job
from fermiq_jax.engine.observable import WEIGHTED_METHODS, Entries, Observable, Parts, join_parts
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import lanes_first, lanes_last, real_dtype
from fermiq_jax.kernels.library_calls import each_matrix
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.mass import check_range
from fermiq_jax.spaces.space import Space


def expectation(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    f: Callable[[Float[Array, "n n"]], PyTree],
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """E_Q[f] = ∫ f Q dμ, for f from one X of shape (2M, 2M) to a pytree of arrays.

    >>> space, state = fq.PhaseSpace(2), fq.GaussianState.from_occupations([1, 1])
    >>> round(float(fq.estimate.expectation(key, space, state, lambda x: 7 * x[0, 2]).mean), 1)
    -1.0
    """
    return observe(key, space, state, UserFunction(f, space), samples, method=method, mesh=mesh)[
        "value"
    ]


def integral(
    key: PRNGKeyArray,
    space: Space,
    f: Callable[[Float[Array, "n n"]], PyTree],
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """∫ f S dμ, for f from one X of shape (2M, 2M) to a pytree. By importance or rejection.

    >>> round(float(fq.estimate.integral(key, fq.PhaseSpace(1), lambda x: x[0, 1] ** 2).mean), 1)
    0.9
    """
    method, count = choose_method(method, WEIGHTED_METHODS, "an integral"), sample_count(samples)
    job = state_job(space, None, {"": UserFunction(f, space)}, method, count)
    average = run_job(key, job, method, count, mesh)["value"]
    check_range(space.log_mass, "use expectation at infinite temperature, and space.log_mass")
    mass = math.exp(min(space.log_mass, 709))
    return average.with_values(*jax.tree.map(lambda a: a * mass, (average.mean, average.error)))


@dataclass(frozen=True)
class _Program:
    """A traced function. Equal fingerprints share one compilation."""

    fingerprint: tuple[Any, ...]
    outputs: Any
    calls_lapack: bool
    jaxpr: Any = field(compare=False)


class UserFunction(Observable):
    """The arrays that f closes over become leaves, so they can change and carry derivatives."""

    program: _Program = eqx.field(static=True)
    closure: list[Array]

    def __init__(self, f: Callable[[Array], PyTree], space: Space) -> None:
        if not callable(f):
            raise InputError(
                f"f must be a function of one point, of shape {space.point.shape}", "f"
            )
        point = space.point
        traced, shapes = jax.make_jaxpr(lambda x: _real_leaves(f(x)), return_shape=True)(point)
        self.closure = [jnp.asarray(value) for value in traced.consts]
        closure = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in self.closure]
        evaluate = jax.jit(lambda closure, x: jax.core.eval_jaxpr(traced.jaxpr, closure, x))
        text = evaluate.lower(closure, point).as_text()
        # Lowered text shows neither a derivative rule nor a callback's body.
        opaque = "callback" in text or "custom_jvp" in str(traced) or "custom_vjp" in str(traced)
        identity = (id(f), _Held(f)) if opaque else getattr(f, "__code__", type(f))
        fingerprint = (identity, text, str(traced.jaxpr))
        self.program = _Program(
            fingerprint, jax.tree.structure(shapes), "lapack" in text, traced.jaxpr
        )

    @property
    def floats(self) -> int:
        return sum(variable.aval.size for variable in self.program.jaxpr.outvars)

    def measure(self, sample: Sample, tile: Tile) -> list[Array]:
        def evaluate(x: Array) -> list[Array]:
            return jax.core.eval_jaxpr(self.program.jaxpr, self.closure, x)

        if self.program.calls_lapack:
            return jax.tree.map(lanes_last, each_matrix(evaluate, lanes_first(sample.x)))
        return tile.stage(jax.vmap(evaluate, in_axes=-1, out_axes=-1), sample.x)

    def finish(self, mean: list[Any], error: list[Any]) -> Entries:
        trees = (join_parts(self.program.outputs.unflatten(leaves)) for leaves in (mean, error))
        return {"value": (next(trees), next(trees))}


@dataclass(frozen=True)
class _Held:
    """Keeps an object alive, so that its id is not reused."""

    value: Any = field(compare=False)


def _real_leaves(tree: PyTree) -> PyTree:
    def real(leaf: Any) -> Any:
        if jnp.iscomplexobj(leaf):
            return Parts(real(jnp.real(leaf)), real(jnp.imag(leaf)))
        return jnp.asarray(leaf).astype(real_dtype())

    return jax.tree.map(real, tree)
