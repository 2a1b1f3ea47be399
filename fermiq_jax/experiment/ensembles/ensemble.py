"""A kind of random setting: how it is drawn, checked, run on a device, and inverted.

A setting is a Gaussian rotation γ′ = Oγ, after which every mode is measured. The bits b are the
point X = Oᵀ X_b O, with X_b[j, M+j] = 1 − 2b_j. Over a suitable ensemble of O those points are
draws from Q, which are fermionic classical shadows (Zhao, Rubin and Miyake, arXiv:2010.16094).
"""

import abc
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from fermiq_jax.common import registry
from fermiq_jax.common.arrays import Numbers
from fermiq_jax.errors import InputError, suggest
from fermiq_jax.experiment.device.circuits import majorana_gates
from fermiq_jax.experiment.device.tally import Tally
from fermiq_jax.experiment.ensembles.majorana import dense_rotations, record_points
from fermiq_jax.experiment.ensembles.majorana_faults import fault_of
from fermiq_jax.experiment.features.features import DiagonalObservables
from fermiq_jax.experiment.features.majorana import MajoranaObservables
from fermiq_jax.kernels.tile import Words
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

Settings = Shaped[Numbers, "count ..."]


class Ensemble(abc.ABC):
    """Random rotations O, after which every mode is measured. A shot b is the point Oᵀ X_b O.

    A subclass gives its `name` and `draw`. The defaults suit any distribution on the orthogonal
    matrices that has the moments of Haar's, for which the inverse is ⟨i^r γ_S⟩ = E[Pf X_S] / λ_r of
    the pure space. A distribution with other moments gives its own `space` and `fault`. It has no
    fields.

    Rotations of determinant 1 need no reflection in their circuits, and serve as well:

    >>> @fq.register
    ... class Proper(fq.Ensemble):
    ...     name = "proper"
    ...     def draw(self, rng, modes, count):
    ...         from scipy.stats import special_ortho_group
    ...         return special_ortho_group.rvs(2 * modes, count, rng)
    >>> state = fq.GaussianState.from_occupations([1, 0])
    >>> records = fq.simulate_records(key, state, 2000, "proper")
    >>> fq.estimate.greens_function(key, records.space, records).occupations.mean.round(1) + 0
    Array([1., 0.], dtype=float32)
    """

    #: What a design and a file of records call it.
    name: ClassVar[str] = ""
    #: How many species it rotates apart with their numbers kept, or 0 if it rotates the Majoranas.
    species: ClassVar[int] = 0
    #: The name of its settings in a file.
    array: ClassVar[str] = "rotations"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self)

    def __hash__(self) -> int:
        return hash(type(self))

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, modes: int, count: int) -> np.ndarray:
        """Independent settings along the first axis: (count, 2M, 2M) in block order."""

    def fault(self, settings: np.ndarray, shots: int) -> str | None:
        """What is wrong with a sample of the settings, if anything can be shown."""
        return fault_of(settings, shots)

    def gates(self, setting: np.ndarray) -> list[str]:
        """One setting as gates of qelib1.inc, on a line of qubits in which qubit j is mode j."""
        return list(majorana_gates(setting))

    def on_qubits(self, setting: np.ndarray, modes: Int[np.ndarray, "m"]) -> list[str]:
        """Its gates, where qubit j holds the mode `modes[j]`."""
        order = np.r_[modes, modes + len(modes)]
        if setting.ndim == 2:
            return self.gates(setting[np.ix_(order, order)])
        return self.gates(
            np.sign(setting[order]) * (np.argsort(order)[abs(setting[order]) - 1] + 1)
        )

    def features(self, space: Space) -> DiagonalObservables:
        """What one setting measures, for the inverse of chosen settings or corrected readout."""
        return MajoranaObservables(space.modes, ())

    def in_sector(
        self, bits: Bool[np.ndarray, "count m"], space: Space
    ) -> Bool[np.ndarray, "count"]:
        """Which shots post-selection keeps."""
        return np.ones(len(bits), bool)

    def kept(self, tally: Tally, space: Space) -> Tally:
        """The shots of one setting that post-selection keeps."""
        inside = self.in_sector(tally.bits(dtype=np.uint8), space)
        return tally._replace(outcomes=tally.outcomes[inside], counts=tally.counts[inside])

    def matrices_on_host(self, settings: np.ndarray) -> np.ndarray:
        """As `features` takes them, in double precision."""
        return np.asarray(dense_rotations(settings), float)

    def space(self, modes: int, electrons: int | Sequence[int] | None = None) -> Space:
        """The space that the shots lie in. Its moment formula inverts the measurement."""
        if electrons is not None:
            raise InputError("only orbital rotations fix electrons; leave it out", "electrons")
        return PhaseSpace.pure(modes)

    def points(self, settings: Settings, bits: Bool[Numbers, "count m"], space: Space) -> Array:
        """The point of each shot, lanes last."""
        return jnp.asarray(record_points(settings, bits))

    def modes(self, settings: Settings) -> int:
        """The number of qubits."""
        return settings.shape[-1] // 2

    def size(self, modes: int) -> int:
        """How many numbers make one setting."""
        return 4 * modes**2

    def measured_in(self, state: State) -> Space:
        """The space whose form of a known state can simulate these settings."""
        return PhaseSpace.pure(state.modes)

    def simulated(self, key: Words, modes: int, count: int, tiling: Tiling) -> Array:
        """Settings for `fq.simulate_records`. Drawn by the device, they could be traced."""
        return jnp.asarray(self.draw(np.random.default_rng(np.asarray(key)), modes, count))

    def matrices(self, settings: Settings) -> Array:
        """As a state's sampler takes them."""
        return jnp.asarray(dense_rotations(settings))

    def one_body(self, settings: np.ndarray, means: Float[np.ndarray, "count m"]) -> np.ndarray:
        """From each setting's mean bits, the one-body moments up to a factor, as one flat row."""
        first, second = np.split(dense_rotations(settings), 2, axis=1)
        half = (first * (1 - 2 * means)[..., None]).mT @ second
        return (half - half.mT).reshape(len(means), -1)


def ensemble_named(name: str, key: str = "ensemble") -> Ensemble:
    """The one that is registered under this name. `key` is the argument to blame if none is."""
    spellings = (str(name), str(name).replace("_", "-"))
    known = next((word for word in spellings if word in registry.ENSEMBLES), None)
    if known is None:
        raise InputError(f"unknown {key} {name!r:.60}; {suggest(name, registry.ENSEMBLES)}", key)
    return registry.lookup(registry.ENSEMBLES, known)()


def ensemble_of(shape: tuple[int, ...], name: str | None = None) -> Ensemble:
    """The one that is named, or else the built-in one whose settings have this shape."""
    usual = {2: "permutations", 3: "haar"}.get(len(shape)) or ("orbitals", "spin-orbitals")[
        shape[1] - 1
    ]
    return ensemble_named(name or usual)
