"""The space of some modes of another's points. It keeps the whole's N, and so its λ_r."""

from dataclasses import dataclass
from typing import Any, NoReturn

import jax

from fermiq_jax.common import limits
from fermiq_jax.errors import InputError
from fermiq_jax.spaces.phase_space import PhaseSpace


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Marginal(PhaseSpace):
    """Where k = N − 2m is not above −1, or s ≠ 0, there is a moment formula but no base law."""

    whole: Any = None

    def __init__(self, modes: int, whole: PhaseSpace) -> None:
        size = whole.modes if whole.is_pure else 2 * whole.modes + whole.power
        for name, value in {
            "modes": modes,
            "k": size - 2.0 * modes,
            "s": whole.s,
            "whole": whole,
        }.items():
            object.__setattr__(self, name, value)

    def log_moment_factor(self, r: int) -> float:
        if r not in range(self.modes + 1):
            raise InputError(f"r must be a whole number from 0 to {self.modes}, not {r}", "r")
        return self.whole.log_moment_factor(r)

    @property
    def log_normalization(self) -> NoReturn:
        self.base_law()

    def base_law(self, polar: bool = False) -> NoReturn:
        fix = f"for a known state, use fq.PhaseSpace.pure({self.modes})"
        raise InputError(f"this space only holds parts of stored points; {fix}", "space")


def marginal(whole: PhaseSpace, modes: int) -> PhaseSpace:
    if modes == whole.modes:
        return whole
    part = Marginal(modes, getattr(whole, "whole", whole))
    return part if part.s or not -1 < part.power <= limits.K else PhaseSpace(modes, part.power)
