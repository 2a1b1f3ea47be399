"""The settings of an experiment, before it is run.

A setting is a Gaussian rotation that comes before a measurement of every mode. Random settings give
classical shadows (Zhao, Rubin and Miyake, arXiv:2010.16094), from which any operator can be
estimated. Chosen settings estimate only some operators, in far fewer shots.
"""

from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray
from scipy import linalg

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import as_numpy, flag, whole_number
from fermiq_jax.common.arrays import ArrayLike, changed
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.bit_order import check_bit_order
from fermiq_jax.experiment.device.counts import tallies_of
from fermiq_jax.experiment.device.gates import folded
from fermiq_jax.experiment.device.layout import check_layout
from fermiq_jax.experiment.device.openqasm import form_named, program
from fermiq_jax.experiment.device.tally import Tally, as_rows, qubits_of
from fermiq_jax.experiment.device_records import DeviceRecords
from fermiq_jax.experiment.ensembles.ensemble import Ensemble, ensemble_named
from fermiq_jax.experiment.ensembles.majorana import require_rotations
from fermiq_jax.experiment.ensembles.orbital import as_given, on_all_modes
from fermiq_jax.experiment.preparation import Preparation, Rotation
from fermiq_jax.experiment.random.records import Records
from fermiq_jax.kernels.tile import key_words
from fermiq_jax.spaces.ci_layout import Electrons
from fermiq_jax.spaces.slater import SlaterSpace


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The settings of an experiment, as `design`, `fixed` and `plan` give them. `len` counts them.

    Args:
        ensemble: The name of their `fq.Ensemble`. Chosen settings take the one of their shape.
        rotations: As `fq.Records` takes them, or the unitaries.
        spin_order: How the qubits hold the modes: "interleaved", or "blocked" with all up first.
        merged: The rotation that `after` has put before every setting, or None.

    >>> design = fq.experiment.design(key, modes=1, settings=2)
    >>> len(design), design.rotations.shape
    (2, (2, 2))
    """

    ensemble: str
    rotations: np.ndarray
    spin_order: str = "interleaved"
    merged: np.ndarray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        qubits_of(self.modes, self.spin_order)

    def __repr__(self) -> str:
        return f"Design({len(self):,} settings of {self.ensemble}, on {self.modes} qubits)"

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def kind(self) -> Ensemble:
        """The `fq.Ensemble` that `ensemble` names."""
        return ensemble_named(self.ensemble)

    @property
    def modes(self) -> int:
        """M, the number of qubits."""
        return self.kind.modes(self.rotations)

    @property
    def unitaries(self) -> np.ndarray:
        """For orbital rotations: (T, L, L), or (T, 2, L, L) for up and down."""
        if not self.kind.species:
            raise AttributeError(f"a design of {self.ensemble} has rotations, not unitaries")
        return as_given(self.rotations) if self.rotations.ndim == 4 else self.rotations

    @property
    def shares(self) -> Float[np.ndarray, "settings"]:
        """Each setting's part of the shots: equal, unless they were planned."""
        return np.full(len(self), 1 / len(self))

    def shots(self, total: int) -> Int[np.ndarray, "settings"]:
        """How many shots to give each setting.

        Args:
            total: The shots of the whole experiment.

        Returns:
            Integers that sum to `total`.

        Raises:
            InputError: If that leaves a setting too few.

        >>> fq.experiment.design(key, 2, 3).shots(100).tolist()
        [34, 33, 33]
        """
        return apportioned(total, self.shares, 1)

    def after(self, u: ArrayLike) -> Self:
        """The same settings, whose circuits also do the last orbital rotation of the preparation.

        Two rotations cost the gates of one, so measuring then adds none. Leave u out of your own
        circuit. The records are those of the whole state, with u.

        Args:
            u: It takes a†_j to Σ_i u_ij a†_i, as in ffsim. It is (L, L) for both spins alike,
                (2, L, L) for up and down, or (M, M) if the settings have no spins.

        Returns:
            The design.

        Raises:
            InputError: If u is not unitary, or does not fit the settings.

        >>> hop = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
        >>> "cx" in fq.experiment.fixed(unitaries=[hop]).after(hop).qasm(0)
        False
        """
        u = self._as_a_setting(u)
        return replace(self, merged=u if self.merged is None else self.merged @ u)

    def _as_a_setting(self, u: ArrayLike) -> np.ndarray:
        u = np.asarray(as_numpy(u, "u"), complex)
        u = u[None] if u.ndim == 2 else u
        species = self.kind.species
        if u.ndim == 3 and len(u) == 1 and 2 * u.shape[-1] == self.modes:
            u = u.repeat(2, axis=0)
        fits = u.ndim == 3 and len(u) * u.shape[-1] == self.modes and u.shape[1] == u.shape[2]
        if not fits or len(u) < species or len(u) > 2:
            size = self.modes // max(species, 1)
            forms = f"({size}, {size})" + f" or (2, {size}, {size})" * (species == 2)
            raise InputError(f"for these settings u must have shape {forms}, not {u.shape}", "u")
        require_rotations(u[None], 0)
        u = linalg.polar(on_all_modes(u))[0]
        if not species:
            return np.block([[u.real, u.imag], [-u.imag, u.real]])
        return np.array([u[s::species, s::species] for s in range(species)])

    def gates(self, index: int, preparation: Preparation | None = None) -> list[str]:
        # Those of one circuit, before any folding.
        if not isinstance(index, int | np.integer) or not -len(self) <= index < len(self):
            raise InputError(f"there is no circuit {index}; use 0 to {len(self) - 1}", "index")
        qubits = qubits_of(self.modes, self.spin_order)
        setting = self.rotations[index]
        if self.merged is not None:
            dense = self.kind.matrices_on_host(setting[None])[0]
            setting = (dense.reshape(self.merged.shape) @ self.merged).reshape(dense.shape)
        own = self.kind.on_qubits(setting, np.argsort(qubits))
        if preparation is None:
            return own
        if preparation.space.modes != self.modes:
            sizes = f"{preparation.space.modes} qubits, and the design {self.modes}"
            raise InputError(f"the preparation has {sizes}; make them equal", "preparation")
        first = preparation.gates(self.spin_order)
        if self.merged is None:
            return [*first, *Rotation(preparation.last_rotation).gates(qubits), *own]
        if not np.allclose(self.merged, self._as_a_setting(preparation.last_rotation), 0, 1e-6):
            problem = "this design does another rotation than the preparation's last"
            raise InputError(
                f"{problem}; use design.after(preparation.last_rotation)", "preparation"
            )
        return first + own

    def qasm(
        self,
        index: int,
        version: int | str = 2,
        preparation: str | Preparation = "",
        *,
        fold: int = 1,
        barriers: bool = False,
    ) -> str:
        """One setting as a circuit on a line of qubits. Qubit j is measured into bit j.

        Args:
            index: Which setting, from 0.
            version: 2 for OpenQASM 2. "stdgates" for OpenQASM 3 on stdgates.inc, which Qiskit,
                Cirq and qdk read. "braket" for Braket's devices. 3 for OpenQASM 3 that defines
                its own gates.
            preparation: Gates on the register q to put first, such as "x q[0];", or a whole
                program of OpenQASM 2 or 3 with no measurement, or a `Preparation`. Gates that
                the form lacks are replaced by their definitions.
            fold: An odd number. Each gate of two qubits is done so many times, which multiplies
                its noise and changes nothing else.
            barriers: Whether a barrier follows each such gate, so that no transpiler cancels it.

        Returns:
            The text of the preparation, the rotation and the measurement.

        Raises:
            InputError: If there is no such setting or version, or the preparation does not fit.

        >>> fq.experiment.design(key, 1, 2).qasm(0).splitlines()[-1]
        'measure q[0] -> c[0];'
        """
        known = preparation if isinstance(preparation, Preparation) else None
        if fold != 1 and known is None and preparation:
            problem = "a preparation that is given as text cannot be folded"
            raise InputError(f"{problem}; fold the whole circuit yourself, as Mitiq does", "fold")
        if barriers and not form_named(version).has_barriers:
            raise InputError("this form has no barriers; use version 2 or stdgates", "barriers")
        gates = folded(self.gates(index, known), fold, flag(barriers, "barriers"))
        return program(gates, self.modes, version, "" if known else preparation)

    def records(
        self,
        counts: Unchecked = None,
        first_qubit: str = "",
        electrons: Electrons = None,
        *,
        data: Unchecked = None,
    ) -> Records | DeviceRecords:
        """Join the settings with what the device returned.

        Args:
            counts: One item for each circuit, in order: counts such as {"0101": 7}, an array of
                bits (shots, qubits), a list of strings, a table with headings, or a result of
                Qiskit, Cirq or Braket. One array (T, shots, qubits) will do too.
            first_qubit: Where qubit 0 stands: "right" for Qiskit, "left" for Cirq and Braket.
                Numbered columns and Qiskit's own classes show the order themselves.
            electrons: For orbital rotations, the sector. By default it is the one that was planned
                for, or the commonest. Other shots are dropped with a warning.
            data: Another name for `counts`.

        Returns:
            Records, for any estimator.

        Raises:
            InputError: If the data do not fit the design, or are probabilities.

        >>> len(fq.experiment.design(key, 1, 2).records([{"0": 3, "1": 1}, {"0x1": 2}], "right"))
        6
        """
        return self._records(counts if data is None else data, first_qubit, electrons)

    def _records(
        self, data: Unchecked, first_qubit: str, electrons: Electrons
    ) -> Records | DeviceRecords:
        tallies = self._tallies(data, first_qubit, electrons)
        # Read from the other end, both layouts give the modes in reverse.
        check_bit_order(self.kind, self.rotations, as_rows(tallies), first_qubit)
        return self.with_shots(tallies, electrons)

    def _tallies(self, data: Unchecked, first_qubit: str, electrons: Electrons) -> list[Tally]:
        """In the order of the modes."""
        tallies = tallies_of(data, len(self), self.modes, first_qubit)
        if self.kind.species == 2:
            sector = None
            if electrons is not None:
                sector = cast(SlaterSpace, self.kind.space(self.modes, electrons)).counts
            check_layout(tallies, self.spin_order, first_qubit, sector)
        return [tally.reordered(qubits_of(self.modes, self.spin_order)) for tally in tallies]

    def with_shots(self, tallies: list[Tally], electrons: Electrons) -> Records | DeviceRecords:
        # For bits that stand in the order of the modes already.
        rows = as_rows(tallies)
        records = Records.of(
            self.kind, self.rotations, rows["bits"], electrons, rows["setting"], rows["counts"]
        )
        return changed(records, spin_order=self.spin_order)

    def for_modes(self, modes: int) -> "Design":
        # The design as it serves a state or data of that size.
        return self


def design(
    key: PRNGKeyArray,
    modes: int,
    settings: int,
    ensemble: str = "permutations",
    spin_order: str = "interleaved",
) -> Design:
    """Random settings, which serve any operator. A longer design begins with the shorter one.

    Args:
        key: A JAX random key.
        modes: M, the number of qubits.
        settings: How many to draw.
        ensemble: "permutations", whose circuits are Clifford, or "haar". "orbitals" rotates all the
            modes as one species, and "spin-orbitals" rotates up and down apart.
        spin_order: How the qubits hold the modes: "interleaved", or "blocked" with all up first.

    Returns:
        The design.

    Raises:
        InputError: If a name is unknown, or the design is too large to hold.

    >>> fq.experiment.design(key, 2, 100, "haar").rotations.shape
    (100, 4, 4)
    """
    kind = ensemble_named(ensemble)
    modes = whole_number(modes, "modes")
    settings = whole_number(settings, "settings")
    limits.require(modes, limits.MODES, "the number of modes", "modes")
    size = 16 * settings * kind.size(modes)
    limits.require(size, limits.ARRAY_BYTES, "the size of the design in bytes", "settings")
    rng = np.random.default_rng(np.asarray(key_words(key)))
    return Design(kind.name, kind.draw(rng, modes, settings), spin_order)


def apportioned(
    total: int, shares: Float[np.ndarray, "settings"], fewest: int
) -> Int[np.ndarray, "settings"]:
    """Whole numbers in these proportions, with none below `fewest`."""
    total = whole_number(total, "the number of shots")
    limits.require(total, limits.SAMPLES, "the number of shots")
    if total < fewest * len(shares):
        problem = f"{len(shares):,} settings need {fewest:,} shots each"
        raise InputError(
            f"{problem}, and {total:,} is too few; take {fewest * len(shares):,} or more"
        )
    raised = np.zeros(len(shares), bool)
    while True:
        wanted = shares * (total - fewest * raised.sum()) / max(shares[~raised].sum(), 1e-300)
        wanted[raised] = fewest
        if not (wanted < fewest).any():
            break
        raised |= wanted < fewest
    shots = np.floor(wanted).astype(np.int64)
    shots[np.argsort(shots - wanted, kind="stable")[: total - shots.sum()]] += 1
    return shots
