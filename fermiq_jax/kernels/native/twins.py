"""A native kernel and its JAX twin as one operation, which takes sides as late as it can.

The twin serves for derivatives, for other platforms and for exported programs. It is traced only
then, so a CPU does not pay for it.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

Out = TypeVar("Out")

_either = core.Primitive("fermiq_native")
_either.multiple_results = True


def either(native: Callable[..., Out], twin: Callable[..., Out], *arguments: PyTree) -> Out:
    """Both give the same shapes. Neither may use a traced value that is not among `arguments`."""
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    x64 = jax.config.values["jax_enable_x64"]

    def flat_twin(*values: PyTree) -> list[PyTree]:
        with jax.enable_x64(x64), jax.numpy_rank_promotion("allow"):
            results = jax.tree.leaves(twin(*jax.tree.unflatten(structure, values)))
        return [a.astype(b.dtype) for a, b in zip(results, traced.out_avals, strict=True)]

    trace: Callable[..., Callable[..., PyTree]] = jax.make_jaxpr
    traced, shapes = trace(lambda *a: native(*jax.tree.unflatten(structure, a)), return_shape=True)(
        *leaves
    )
    results = _either.bind(*leaves, native=traced, twin=flat_twin)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _lower(
    context: mlir.LoweringRuleContext,
    *values: PyTree,
    native: core.ClosedJaxpr,
    twin: Callable[..., PyTree],
) -> PyTree:
    module = context.module_context
    here = tuple(module.platforms) == ("cpu",) and not module.lowering_parameters.for_export
    chosen = core.jaxpr_as_fun(native) if here else twin
    return mlir.lower_fun(chosen, multiple_results=True)(context, *values)


def _jvp(
    primals: tuple, tangents: tuple, native: core.ClosedJaxpr, twin: Callable[..., PyTree]
) -> tuple:
    moving = {i: change for i, change in enumerate(tangents) if not isinstance(change, ad.Zero)}

    def varied(values: dict[int, PyTree]) -> PyTree:
        return twin(*(values.get(i, value) for i, value in enumerate(primals)))

    return jax.jvp(varied, ({i: primals[i] for i in moving},), (moving,))


def _batch(values: tuple, axes: tuple, **sides: PyTree) -> tuple:
    mapped = {
        i: jnp.moveaxis(values[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }

    def one(own: dict[int, PyTree]) -> PyTree:
        return _either.bind(*(own.get(i, value) for i, value in enumerate(values)), **sides)

    results = lax.map(one, mapped)
    return results, [0] * len(results)


_either.def_abstract_eval(lambda *_, native, twin: native.out_avals)
_either.def_impl(lambda *values, native, twin: core.jaxpr_as_fun(native)(*values))
mlir.register_lowering(_either, _lower)
ad.primitive_jvps[_either] = _jvp
batching.primitive_batchers[_either] = _batch
