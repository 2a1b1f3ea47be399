"""For functions that have a gradient, and no derivative in forward mode."""

import functools

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from fermiq_jax.errors import InputError

# It stands on a tangent. Reverse mode only transposes it, and forward mode must evaluate it.
_tangent = core.Primitive("fermiq_reverse_mode_only")


def _refuse(*_: object, message: str) -> Array:
    raise InputError(message)


_tangent.def_impl(_refuse)
_tangent.def_abstract_eval(lambda value, message: value)
mlir.register_lowering(_tangent, _refuse)  # type: ignore[arg-type]
ad.deflinear2(_tangent, lambda cotangent, _, message: [cotangent])
batching.defvectorized(_tangent)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def in_reverse_mode_only(value: Array, message: str) -> Array:
    """`value`, to be used from here on."""
    return value


@in_reverse_mode_only.defjvp
def _(message: str, primals: tuple, tangents: tuple) -> tuple:
    return primals[0], _tangent.bind(tangents[0], message=message)
