"""The user's own function of X as an observable."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from fermiq_jax.engine.observable import Entries, Observable, Parts, join_parts
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import lanes_first, lanes_last, real_dtype
from fermiq_jax.kernels.library_calls import each_matrix
from fermiq_jax.kernels.tile import Tile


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

    def __init__(self, f: Callable[[Array], PyTree], modes: int) -> None:
        if not callable(f):
            raise InputError("f must be a function of one X, of shape (2M, 2M)", "f")
        point = jax.ShapeDtypeStruct((2 * modes,) * 2, real_dtype())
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
