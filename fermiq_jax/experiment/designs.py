"""The settings of an experiment, before it is run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.bit_order import judge_bit_order
from fermiq_jax.experiment.device.circuits import program
from fermiq_jax.experiment.device.counts import outcomes_of
from fermiq_jax.experiment.ensembles.ensemble import Ensemble, ensemble_named
from fermiq_jax.experiment.random.records import Records
from fermiq_jax.kernels.tile import key_words


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Random settings, in `rotations` as `fq.Records` takes them, or in `unitaries`.

    `len` counts them.

    >>> design = fq.experiment.design(key, modes=1, settings=2)
    >>> len(design), design.rotations.shape
    (2, (2, 2))
    """

    ensemble: str
    rotations: np.ndarray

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
        return self.rotations

    def qasm(self, index: int, version: int = 2) -> str:
        """One setting as OpenQASM 2 or 3. Qubit j is mode j, and is measured into bit j.

        >>> fq.experiment.design(key, 1, 2).qasm(0).splitlines()[-1]
        'measure q[0] -> c[0];'
        """
        if not isinstance(index, int | np.integer) or not -len(self) <= index < len(self):
            raise InputError(f"there is no circuit {index}; use 0 to {len(self) - 1}", "index")
        return program(self.kind.gates(self.rotations[index]), self.modes, version)

    def records(
        self, counts: Unchecked, first_qubit: str, electrons: int | Sequence[int] | None = None
    ) -> Records:
        """The records of one {"0101": count} for each circuit, in order.

        `first_qubit` says where qubit 0 stands: "right" for Qiskit, "left" for Cirq and Braket.
        `electrons` is that of `Records.from_unitaries`.

        >>> len(fq.experiment.design(key, 1, 2).records([{"0": 3, "1": 1}, {"0x1": 2}], "right"))
        6
        """
        found = outcomes_of(counts, len(self), self.modes, first_qubit)
        judge_bit_order(self.kind, self.rotations, found, first_qubit)
        return Records.of(self.kind, self.rotations, electrons=electrons, **found)


def design(key: PRNGKeyArray, modes: int, settings: int, ensemble: str = "permutations") -> Design:
    """Random settings: "permutations", whose circuits are Clifford, or "haar".

    "orbitals" turns all the modes as one species, and "spin-orbitals" turns up and down apart.
    A longer design with the same key begins with the shorter one.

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
    return Design(kind.name, kind.draw(rng, modes, settings))
