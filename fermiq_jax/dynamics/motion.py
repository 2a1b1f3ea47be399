"""The evolution of a state for a time t, under a Hamiltonian and Lindblad jumps.

dρ/dt = −i[H, ρ] + Σ_L (L ρ L† − ½ {L†L, ρ}), with the jumps √loss_j a_j and √gain_j a_j†. Without
an interaction this moves the Majoranas linearly. With one, vectors and density matrices are
propagated on the host, in each sector that H conserves.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import as_numpy
from fermiq_jax.common.arrays import (
    ArrayLike,
    Numbers,
    concrete,
    is_traced,
    namespace,
    on_host_if_known,
)
from fermiq_jax.dynamics.propagator import MOST_DOUBLINGS, Propagator, fastest_rate, propagator
from fermiq_jax.dynamics.unitary import prefers_dense, propagate
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.stops import unless
from fermiq_jax.kernels.vectors.rotations import rotate_majoranas, rotate_orbitals
from fermiq_jax.operators.hamiltonians import Hamiltonian, known_majorana_matrix, split_hamiltonian
from fermiq_jax.operators.sectors import (
    PARITIES,
    conserves_spin,
    couplings_of,
    on_basis_states,
    on_ci_vectors,
    pairing_of,
    sector_basis,
)
from fermiq_jax.spaces.ci_layout import fock_places, spin_masks
from fermiq_jax.spaces.slater import SlaterSpace

_FORGOTTEN = 1e-6


class Evolution:
    """The evolution for one time. Its arguments are checked here, once.

    With `dry_run`, each method checks its input and returns a state of the right type and shape
    without propagating it, so that `fermiq check` is quick.
    """

    def __init__(
        self,
        modes: int,
        hamiltonian: Hamiltonian,
        time: ArrayLike,
        loss: ArrayLike,
        gain: ArrayLike,
        dry_run: bool = False,
    ) -> None:
        self.quadratic, *interaction = split_hamiltonian(hamiltonian, modes)
        self.hamiltonian = hamiltonian
        self.dry_run = dry_run
        self.interacts = any(map(_may_be_nonzero, jax.tree.leaves(interaction)))
        self.loss = checked_rates(loss, "loss", modes)
        self.gain = checked_rates(gain, "gain", modes)
        self.jumps = _may_be_nonzero(self.loss) or _may_be_nonzero(self.gain)
        time = time if is_traced(time) else as_numpy(time, "time")
        self.time = time
        if np.ndim(self.time) or self.quadratic.h.ndim != 2:
            raise InputError("this takes one time and one Hamiltonian; use jax.vmap", "time")
        if is_traced(time):
            return
        if np.iscomplexobj(self.time) or not self.time > -math.inf:
            raise InputError("time must be a real number, or inf for the steady state", "time")
        self.time = float(self.time)
        if self.time < 0 and self.jumps and not is_traced((self.loss, self.gain)):
            raise InputError("loss and gain cannot be undone; give a time of at least 0", "time")
        if self.time == math.inf and not self.jumps:
            fix = "add loss or gain, or give a finite time"
            raise InputError(f"with no loss or gain there is no unique steady state; {fix}", "time")

    @functools.cached_property
    def propagator(self) -> Propagator:
        a, resolution = known_majorana_matrix(self.quadratic) or (self.quadratic.majorana_matrix, 0)
        given = -a, self.loss, self.gain, self.time
        if not is_traced(given):
            return self._on_host(*given, max(resolution, 2.0**-52))
        k, loss, gain, time = (jnp.asarray(part, float) for part in given)
        rates = jax.lax.stop_gradient((k, loss, gain))
        steady = jnp.isinf(time)
        horizon = _horizon(*rates, float(jnp.finfo(k.dtype).eps))
        found = propagator(k, loss, gain, jnp.where(steady, horizon, time))
        if not is_traced(self.time) and self.time < math.inf:
            return found
        lacking = steady & ~(jnp.abs(found.rotation).max() < _FORGOTTEN)
        message = "there is no unique steady state; add loss or gain, or give a finite time"
        return found._replace(source=found.source + unless(lacking, 0.0, message))

    @property
    def rotation(self) -> Float[Numbers, "n n"]:
        """R, where X(t) = R X Rᵀ if there are no jumps."""
        return self.propagator.rotation

    @staticmethod
    def _on_host(
        k: Numbers, loss: Numbers, gain: Numbers, time: float, resolution: float
    ) -> Propagator:
        steady = math.isinf(time)
        rate = float(fastest_rate(k, loss, gain))
        if steady or abs(time) * rate > 2.0 ** (MOST_DOUBLINGS - 2):
            found = propagator(
                k, loss, gain, math.copysign(_horizon(k, loss, gain, resolution * steady), time)
            )
        else:
            found = propagator(k, loss, gain, time)
        if not (steady or abs(time) * np.abs(k).max() * resolution > 1e-2):
            return found
        lasting = int((np.linalg.svd(found.rotation, compute_uv=False) > _FORGOTTEN).sum())
        if steady and lasting:
            raise InputError(
                f"there is no unique steady state, as {lasting} of the {len(k)} Majorana modes "
                "never feel the loss or gain; give a finite time, or a rate on more modes",
                "time",
            )
        if lasting:
            warn(f"over a time of {time:g}, rounding in the couplings leaves the phases unknown")
        return found

    def orbital_rotation(self, species: int) -> Complex[Numbers, "m m"] | None:
        """exp(−iht), unless H changes the number of a species."""
        h = on_host_if_known(self.quadratic.h)
        spin = np.arange(self.quadratic.modes) % species
        if _may_be_nonzero(self.quadratic.delta) or _may_be_nonzero(h[spin[:, None] != spin]):
            return None
        r = self.rotation
        return r[: len(h), : len(h)] - 1j * r[len(h) :, : len(h)]

    @functools.cached_property
    def conserves_number(self) -> bool:
        """Whether H has no pairing."""
        if self.interacts:
            self.known(self.quadratic.h)
            return not pairing_of(self.hamiltonian)
        return self.orbital_rotation(1) is not None

    @property
    def conserves_spin(self) -> bool:
        """Whether H keeps the numbers of up and of down particles."""
        return conserves_spin(*couplings_of(self.hamiltonian))

    def refuse_jumps(self, what: str) -> None:
        """For a state that has no way to follow loss or gain."""
        if self.jumps:
            key = "loss" if is_traced(self.loss) or self.loss.any() else "gain"
            fix = "leave them out, or start from a Gaussian state or a mixture of those"
            if self.interacts:
                what = "under an interacting Hamiltonian, a state"
                fix = "leave them out, or use a quadratic Hamiltonian and a Gaussian state"
            raise InputError(f"{what} cannot evolve with loss or gain; {fix}", key)

    def require_modes(self, modes: int, limit: int, what: str) -> None:
        """For a state that must go to Fock space to feel the interaction."""
        if modes > limit:
            problem = f"under an interacting Hamiltonian {what} may have {limit} modes, not {modes}"
            raise InputError(f"{problem}; use fewer, or a quadratic Hamiltonian", "hamiltonian")

    def known(self, values: Numbers) -> np.ndarray:
        """A state's array on the host, where vectors and matrices evolve."""
        known = concrete(values)
        if known is None or is_traced((self.hamiltonian, self.time)):
            raise InputError("this state evolves in NumPy, not under jit or grad; evolve it first")
        return known

    def on_vector(self, amplitudes: Inexact[Array, "states"]) -> np.ndarray:
        """U ψ, up to a phase. An interacting H moves each sector by itself."""
        psi = self.known(amplitudes) + 0j
        if self.dry_run:
            return psi
        if not self.interacts:
            return rotate_majoranas(psi, np.asarray(self.rotation))
        modes = self.quadratic.modes
        if not self.conserves_number:
            for basis in (sector_basis(modes, parity) for parity in PARITIES):
                if psi[basis].any():
                    operator = on_basis_states(self.hamiltonian, basis)
                    psi[basis] = propagate(operator, psi[basis][None], self.time)[0]
            return psi
        masks = spin_masks(modes, 2 if not modes % 2 and self.conserves_spin else 1)
        for counts in np.unique(np.bitwise_count(np.flatnonzero(psi)[:, None] & masks), axis=0):
            space = SlaterSpace.on_modes(modes, counts)
            place, sign = fock_places(space)
            psi[place] = sign * self.on_ci_vectors((sign * psi[place])[None], space)[0]
        return psi

    def on_ci_vectors(
        self, vectors: Inexact[Numbers, "count ..."], space: SlaterSpace
    ) -> np.ndarray:
        """U ψ for each CI vector of a sector that H conserves."""
        psi = self.known(vectors)
        if self.dry_run:
            return psi
        if self.interacts:
            dense = prefers_dense(space.states, len(psi))
            operator = on_ci_vectors(*couplings_of(self.hamiltonian), space, dense)
            return propagate(operator, psi.reshape(len(psi), -1), self.time)
        species = len(space.counts)
        u = np.asarray(self.orbital_rotation(species))
        for spin, count in enumerate(space.counts):
            rotated = rotate_orbitals(
                np.moveaxis(psi, spin - species, 0), u[spin::species, spin::species], count
            )
            psi = np.moveaxis(rotated, 0, spin - species)
        return psi

    def on_matrix(self, matrix: Inexact[Array, "states states"]) -> np.ndarray:
        """U ρ U† for a quadratic H."""
        rho = self.known(matrix)
        for _ in range(0 if self.dry_run else 2):
            rho = rotate_majoranas(rho, np.asarray(self.rotation)).conj().T
        return rho

    def on_sectors(self, block: Array, support: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """U ρ U† for an interacting H, on the basis states of all the sectors that ρ reaches."""
        given = self.known(block)
        modes = self.quadratic.modes
        masks = spin_masks(modes, 2 if self.conserves_spin else 1)
        sectors = np.unique(
            np.bitwise_count(support[given.any(axis=0), None] & masks), axis=0
        ).tolist()
        if self.conserves_number:
            sectors = [counts[0] if len(counts) == 1 else counts for counts in sectors]
        else:
            sectors = sorted({PARITIES[sum(counts) % 2] for counts in sectors})
        bases = [sector_basis(modes, sector) for sector in sectors]
        basis = np.sort(np.concatenate(bases))
        limits.require(
            len(basis), limits.THERMAL_SECTOR, "the number of states to mix", "hamiltonian"
        )
        rho = np.zeros((len(basis),) * 2, complex)
        inside = np.isin(support, basis)
        rho[np.ix_(*[np.searchsorted(basis, support[inside])] * 2)] = given[inside][:, inside]
        for own in [] if self.dry_run else bases:
            operator = on_basis_states(self.hamiltonian, own)
            u = propagate(operator, np.eye(len(own)), self.time).T
            rows = np.searchsorted(basis, own)
            rho[rows] = u @ rho[rows]
            rho[:, rows] = rho[:, rows] @ u.conj().T
        return rho, basis


def _horizon(k: Numbers, loss: Numbers, gain: Numbers, resolution: float) -> Numbers:
    """A time by which every mode has decayed, but one that the jumps reach only by rounding."""
    rates = fastest_rate(k, loss, gain) * 2.0**-70, (100 * resolution) ** 2 * (loss + gain).max()
    return 1 / namespace(rates).maximum(*rates)


def _may_be_nonzero(values: Numbers) -> bool:
    return bool(np.size(values)) and ((known := concrete(values)) is None or bool(known.any()))


def checked_rates(values: ArrayLike, name: str, modes: int) -> Numbers:
    """One rate for each mode."""
    rates = checks.real_numbers(values, name, axes=1)
    if rates.shape not in ((), (1,), (modes,)):
        raise InputError(f"{name} must be one rate, or one for each of the {modes} modes", name)
    if isinstance(rates, np.ndarray) and rates.min() < 0:
        raise InputError(f"{name} is a rate, and must not be negative", name)
    return rates * np.ones(modes)
