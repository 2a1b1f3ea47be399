"""What every estimator of a simulation is: a value at each point, and a function of their means."""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Array, Inexact, PyTree

from fermiq_jax.common.arrays import Numbers, einsum
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.observable import Request
from fermiq_jax.errors import InputError
from fermiq_jax.operators.lattices import Lattice
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.points import Point

# An order of the axes, and then those that are reflected.
Symmetry = tuple[tuple[int, ...], tuple[int, ...]]


class Wanted(NamedTuple):
    """What an estimator is built from, for so many `modes` that are kept.

    The request's Hamiltonian is set only if the energy is not that of the simulation's own.
    The `symmetries` of the lattice leave the state as it is.
    """

    modes: int
    request: Request
    is_whole: bool
    lattice: Lattice | None
    symmetries: tuple[Symmetry, ...] = ()
    is_thermal: bool = False
    is_spinless: bool = False
    has_whole_sites: bool = True

    def require_spins(self, name: str) -> None:
        if self.is_spinless:
            raise InputError(f"{name} needs spins, and these particles have none; leave it out")
        if self.modes % 2:
            raise InputError(f"{name} needs up and down modes in pairs, and {self.modes} are not")

    def require_the_whole(self, name: str) -> None:
        if not self.is_whole:
            raise InputError(f"{name} belongs to the whole lattice; leave it or subsystem out")


class Estimator(eqx.Module):
    """`entries` serves NumPy's arrays and JAX's."""

    #: Whether it rests on Wick's theorem beyond two bodies, which Wigner points lack.
    needs_states: ClassVar[bool] = False
    #: Whether it has a meaning only in a thermal state.
    needs_temperature: ClassVar[bool] = False
    #: Whether it sees all the modes, whichever are kept.
    takes_the_whole: ClassVar[bool] = False
    #: Whether it is reported, and not only watched by the method.
    has_entries: ClassVar[bool] = True
    #: How many independent points it takes at once.
    copies: ClassVar[int] = 1
    #: Whether the jackknife holds all of its error.
    is_derivable: ClassVar[bool] = True

    name: str = eqx.field(static=True)

    @classmethod
    def build(cls, name: str, wanted: Wanted) -> "Estimator":
        return cls(name)

    @abc.abstractmethod
    def measure(self, point: Point, couplings: Couplings) -> PyTree:
        """Its values at one point."""

    def weighted_sum(
        self, points: Point, weights: Inexact[Array, "copies count"], couplings: Couplings
    ) -> PyTree:
        """Σ weight · values, over points with two leading axes."""
        values = jax.vmap(jax.vmap(lambda point: self.measure(point, couplings)))(points)
        return jax.tree.map(lambda a: self.kept(einsum("cp,cp...->...", weights, a)), values)

    def kept(self, sums: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
        """The part of a sum that has a meaning. That of a Hermitian operator is real."""
        return sums.real

    def condensed(self, sums: PyTree) -> PyTree:
        """A linear map to fewer numbers, which is made once in a round."""
        return sums

    def near(self, mean: PyTree) -> Self:
        """Ready to give its entries for means near these."""
        return self

    def entries(self, mean: PyTree) -> dict[str, PyTree]:
        """The results by name."""
        return {self.name: mean}

    def is_unresolved(self, found: dict[str, Estimate]) -> Numbers | bool:
        """Whether a few samples carry its mean, so that the error bar cannot hold."""
        return False

    def with_own_noise(self, errors: dict[str, PyTree]) -> dict[str, PyTree]:
        """With the error of any draws that `near` made."""
        return errors
