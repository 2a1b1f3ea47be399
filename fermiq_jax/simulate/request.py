"""The arguments that both kinds of simulation take, checked."""

from collections.abc import Mapping, Sequence

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import real_number, whole_number
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.observable import Request
from fermiq_jax.errors import InputError
from fermiq_jax.operators.lattices import Lattice
from fermiq_jax.simulate.estimators.estimator import Symmetry, Wanted
from fermiq_jax.simulate.estimators.selection import Estimators
from fermiq_jax.solvers.transformations import kept_modes
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.space import Space

DEFAULT_SAMPLES = 2000


class Asked:
    """What to estimate, and on which modes. `request` gives what only a config can name."""

    def __init__(
        self,
        modes: int,
        estimate: str | Sequence[str],
        operators: Mapping[str, Unchecked] | None,
        subsystem: Sequence[int] | None,
        space: Space | None = None,
        request: Request | None = None,
        is_spinless: bool = False,
    ) -> None:
        self.is_spinless = is_spinless
        names = [estimate] if isinstance(estimate, str) else list(estimate)
        if not isinstance(operators, Mapping | None) or not all(
            isinstance(name, str) for name in [*names, *(operators or ())]
        ):
            fix = 'as in estimate=["energy"], operators={"hop": "0^ 2"}'
            raise InputError(f"estimates and operators go by names, {fix}")
        self.names = list(dict.fromkeys(names + ["operators"] * bool(operators)))
        if not self.names:
            raise InputError("name something to estimate, such as the energy", "estimate")
        try:
            self.kept = None if subsystem is None else kept_modes(subsystem, modes)
        except InputError as error:
            raise InputError(str(error), "subsystem") from None
        self.modes = modes if self.kept is None else len(self.kept)
        self.is_whole = self.kept is None or np.array_equal(self.kept, np.arange(modes))
        if space is not None and (not isinstance(space, PhaseSpace) or space.modes != self.modes):
            raise InputError(f"give a PhaseSpace of the {self.modes} modes that are kept", "space")
        self.request = (request or Request(space))._replace(  # type: ignore[arg-type]
            space=space,  # type: ignore[arg-type]
            operators=dict(operators or {}),
        )

    def estimators(
        self,
        lattice: Lattice | None,
        symmetries: tuple[Symmetry, ...] = (),
        *,
        is_thermal: bool = False,
        is_spinless: bool = False,
    ) -> Estimators:
        sites = np.arange(self.modes) // 2 if self.kept is None else self.kept // 2
        wanted = Wanted(self.modes, self.request, self.is_whole, lattice, symmetries, is_thermal)
        wanted = wanted._replace(
            is_spinless=self.is_spinless or is_spinless,
            has_whole_sites=np.array_equal(sites[::2], sites[1::2]),
        )
        return Estimators.build(self.names, wanted, None if self.is_whole else self.kept)


def checked_samples(samples: int) -> int:
    """The number of sweeps or of trajectories."""
    count = whole_number(samples, "samples")
    limits.require(count, limits.SIMULATED_SAMPLES, "for a simulation, samples", "samples")
    return count


def checked_step(time_step: float | None) -> float | None:
    """None leaves the choice to the method."""
    if time_step is not None and not real_number(time_step, "time_step") > 0:
        raise InputError("time_step must be above 0; or leave it out", "time_step")
    return None if time_step is None else float(time_step)
