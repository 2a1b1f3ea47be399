"""The sections that name a Hamiltonian. As a state, each is its thermal or ground state."""

import functools
from typing import TYPE_CHECKING, Literal, cast

import fermiq_jax as fq
from fermiq_jax.config import values as v
from fermiq_jax.config.section import StateSection, System
from fermiq_jax.errors import InputError, under_key

if TYPE_CHECKING:
    from fermiq_jax.spaces.ci_layout import Electrons


class Model(StateSection):
    """A section that names a Hamiltonian, whose state is thermal at `beta`."""

    beta: v.RealOrInfinite = "inf"

    def model(self) -> tuple["fq.QuadraticHamiltonian | fq.InteractingHamiltonian", "Electrons"]:
        """The Hamiltonian, and the electrons that the section names."""
        raise NotImplementedError

    def system(self, modes: int | None) -> System:
        hamiltonian, electrons = self.model()
        beta = float(self.beta)
        modes = hamiltonian.modes
        if isinstance(hamiltonian, fq.QuadraticHamiltonian):
            thermal = functools.partial(fq.GaussianState.thermal, hamiltonian, beta)
            return System(fq.GaussianState.infinite_temperature(modes), thermal, hamiltonian)
        # SciPy's sparse solvers are slow to load.
        from fermiq_jax.solvers.diagonalise import outline_of, solve_compactly

        try:
            outline, sector = outline_of(hamiltonian, electrons, beta)
        except InputError as error:
            named = error.key[:1] and error.key[0] in type(self).model_fields
            raise InputError(str(error), *(error.key if named else ())) from None
        solved = functools.partial(solve_compactly, hamiltonian, electrons, beta)
        return System(outline, solved, hamiltonian, sector)


class QuadraticModel(Model):
    """Its state may also be an eigenstate, named by its filled quasiparticles or its parity."""

    filled: v.Filled | None = None
    parity: v.Parity | None = None

    def system(self, modes: int | None) -> System:
        if self.filled is None and self.parity is None:
            return super().system(modes)
        if self.beta != "inf":
            raise InputError("an eigenstate has no temperature; leave this out", "beta")
        hamiltonian = cast(fq.QuadraticHamiltonian, self.model()[0])
        return System.of(
            fq.GaussianState.eigenstate(hamiltonian, self.filled, self.parity), hamiltonian
        )


class Quadratic(QuadraticModel):
    """H = Σ h a†a + ½ Σ (Δ a†a† + h.c.) − μN."""

    type: Literal["quadratic"]
    h: v.Matrix
    delta: v.MatrixOrZero = 0
    mu: v.RealOrReals = 0.0

    def model(self) -> tuple["fq.QuadraticHamiltonian", None]:
        return fq.QuadraticHamiltonian(v.array(self.h), v.array(self.delta or None), self.mu), None


class Kitaev(QuadraticModel):
    """H = Σ (−t a†a + Δ aa + h.c.) − μN on a chain."""

    type: Literal["kitaev"]
    sites: v.Modes
    hopping: v.Scalar = 1.0
    pairing: v.Scalar
    mu: v.RealOrReals = 0.0
    periodic: v.Flag = False

    def model(self) -> tuple["fq.QuadraticHamiltonian", None]:
        couplings = v.array(self.hopping), v.array(self.pairing)
        return fq.models.kitaev(self.sites, *couplings, self.mu, self.periodic), None


class Bcs(QuadraticModel):
    """Pairs of modes with the given energies, coupled by the gap."""

    type: Literal["bcs"]
    energies: v.Reals
    gap: v.Scalars
    mu: v.RealOrReals = 0.0

    def model(self) -> tuple["fq.QuadraticHamiltonian", None]:
        return fq.models.bcs(self.energies, v.array(self.gap), self.mu), None


class Hubbard(Model):
    """H = −t Σ (a†a + h.c.) + U Σ n↑n↓ − μN on a chain or a rectangle."""

    type: Literal["hubbard"]
    shape: v.Sides
    hopping: v.Scalar = 1.0
    interaction: v.Real
    mu: v.RealOrReals = 0.0
    periodic: v.FlagOrFlags = False
    electrons: v.ElectronList | None = None

    def model(self) -> tuple["fq.QuadraticHamiltonian | fq.InteractingHamiltonian", "Electrons"]:
        couplings = v.array(self.hopping), self.interaction, self.mu
        return fq.models.hubbard(self.shape, *couplings, self.periodic), self.electrons


class Fcidump(Model):
    """A molecule, in the particle sector that its header names."""

    type: Literal["fcidump"]
    path: v.File
    general_spin: v.Flag | None = None

    def model(self) -> tuple["fq.QuadraticHamiltonian | fq.InteractingHamiltonian", "Electrons"]:
        with under_key("path"):
            return fq.read_fcidump(self.path, self.general_spin)
