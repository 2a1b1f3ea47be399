"""Observables turn points into numbers, and merged numbers into named results.

An observable is a function f on the phase space whose mean under the Q-function is wanted. For a
correlation of 2r Majoranas, f is the Pfaffian Pf X_S over the eigenvalue λ_r of the measurement
channel.
"""

import math
from typing import ClassVar, NamedTuple, TypeVar

from jaxtyping import PyTree

from fermiq_jax.common import registry
from fermiq_jax.engine.means import Inquiry
from fermiq_jax.engine.protocols import NoisyChannel, OwnDraws
from fermiq_jax.engine.summation import Entries, ErrorBars, Summation
from fermiq_jax.errors import InputError
from fermiq_jax.operators.hamiltonians import Hamiltonian
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.covariance.gaussian import GaussianState
from fermiq_jax.states.state import State

# The first of each is the library's default.
WEIGHTED_METHODS = ("importance", "rejection")
STATE_METHODS = ("importance", "rejection", "direct")

NO_POINTS = "points that follow Q, which chosen settings and corrected readout do not give"


class Request(NamedTuple):
    """What a config gives an observable. The state is not part of it."""

    space: Space
    hamiltonian: Hamiltonian | None = None
    target: GaussianState | None = None
    operators: dict[str, str] | None = None


class Origin(NamedTuple):
    """What is known of the independent draws before the first is seen.

    For records those are the settings, and `grain` is the mean share of one shot in its setting.
    `discrete` settings are signed permutations, and `sparse` ones are handed on as such.
    """

    space: Space
    draws: int
    most_grouped: int = 2**30
    shots: int | None = None
    grain: float = 1.0
    discrete: bool = False
    sparse: bool = False
    calibration: NoisyChannel | None = None
    # The size of a point before it is cut down to a subsystem.
    floats: int = 0
    # That of stored draws: see `Sampler.baseline`.
    baseline: float = 0.0


class Observable(Summation, ErrorBars):
    """Something to estimate: E_Q[f] ≈ Σ weight · f(x) / draws, where `measure` is f.

    A subclass is a pytree. It gives its `name` and `measure`, and usually `build` and `finish`.
    All else has a default.

    The mean of Tr Λ(X)² over one mode at infinite temperature is 2/3:

    >>> class Purity(fq.Observable):
    ...     name = "point_purity"
    ...     def measure(self, sample, tile):
    ...         return (1 + sample.x[0, 1] ** 2) / 2
    >>> mixed = fq.GaussianState.infinite_temperature(1)
    >>> found = fq.estimate.observe(key, fq.PhaseSpace(1), mixed, Purity())
    >>> round(float(found["point_purity"].mean), 2)
    0.67
    """

    #: What `estimate:` calls it in a config, and the name of its entry.
    name: ClassVar[str] = "value"
    #: The methods that can serve it.
    methods: ClassVar[tuple[str, ...]] = STATE_METHODS
    #: Whether `measure` reads `sample.w`.
    needs_w: ClassVar[bool] = False

    @classmethod
    def build(cls, request: Request) -> "Observable":
        """For a config, from `request.space`, `.hamiltonian` and `.target`. Refuse past limits."""
        return cls()

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        """(mean, error) by name. Add constants here, where the weights cannot make them noisy."""
        return {self.name: (mean, error)}

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        """The exact value of each entry that has one. It never sees a draw."""
        return {}

    @property
    def numbers(self) -> int:
        """How many real numbers its entries hold."""
        return 2

    def adapted(self, origin: Origin) -> "Observable":
        """The form that suits these draws: their number, their settings and their calibration."""
        return self

    def informed(self, state: State, method: str) -> "Observable":
        """It may take the means of its control variates from the state, but never its own value."""
        return self

    def relative_variance(self, space: Space, state: State) -> float:
        """Roughly, the variance by importance over that of direct draws. It guides `auto`."""
        if self.is_moment:
            return _variance_of_weights(space, state)
        return math.inf if space.prefers_direct else 1.0

    def own_task(self, method: str, samples: int) -> OwnDraws | None:
        """For an integral that needs no state: its own draws, by that method."""
        return None

    def from_means(self, records: Inquiry) -> Entries:
        """Its entries from the means of operators, which is all that chosen settings give."""
        raise InputError(f"{self.name} needs {NO_POINTS}; leave it out")


Kind = TypeVar("Kind", bound=Observable)


def form_in(space: Space, usual: type[Kind]) -> type[Kind]:
    """The class that estimates a built-in observable in this space. It takes the same arguments."""
    return registry.lookup(space.forms, usual.name) if usual.name in space.forms else usual


def _variance_of_weights(space: Space, state: State) -> float:
    """E_p[(w − 1)²]. Where weights scatter little, it is about a quarter for a pure state."""
    if not space.prefers_direct:
        return 0.25
    known = state.weight_variance(space) if state.is_gaussian() else None
    return math.inf if known is None else float(known)
