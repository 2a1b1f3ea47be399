"""The settings of an experiment, before it is run."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Inexact, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import namespace
from fermiq_jax.errors import InputError, suggest
from fermiq_jax.experiment.device import circuits
from fermiq_jax.experiment.device.bit_order import judge_bit_order
from fermiq_jax.experiment.device.counts import outcomes_of
from fermiq_jax.experiment.ensembles.orbital import as_given, on_all_modes
from fermiq_jax.experiment.random.records import Records
from fermiq_jax.kernels.matrices.library_calls import each_matrix
from fermiq_jax.kernels.tile import key_words

SPECIES = {"orbitals": 1, "spin-orbitals": 2}
ENSEMBLES = ("permutations", "haar", *SPECIES)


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
    def modes(self) -> int:
        """M, the number of qubits."""
        size = self.rotations.shape[-1]
        return size * SPECIES[self.ensemble] if self.ensemble in SPECIES else size // 2

    @property
    def unitaries(self) -> np.ndarray:
        """For orbital rotations: (T, L, L), or (T, 2, L, L) for up and down."""
        if self.ensemble not in SPECIES:
            raise AttributeError(f"a design of {self.ensemble} has rotations, not unitaries")
        return self.rotations

    def qasm(self, index: int, version: int = 2) -> str:
        """One setting as OpenQASM 2 or 3. Qubit j is mode j, and is measured into bit j.

        >>> fq.experiment.design(key, 1, 2).qasm(0).splitlines()[-1]
        'measure q[0] -> c[0];'
        """
        if not isinstance(index, int | np.integer) or not -len(self) <= index < len(self):
            raise InputError(f"there is no circuit {index}; use 0 to {len(self) - 1}", "index")
        rotation = self.rotations[index]
        return circuits.qasm(on_all_modes(rotation) if rotation.ndim == 3 else rotation, version)

    def records(
        self, counts: Any, first_qubit: str, electrons: int | Sequence[int] | None = None
    ) -> Records:
        """The records of one {"0101": count} for each circuit, in order.

        `first_qubit` says where qubit 0 stands: "right" for Qiskit, "left" for Cirq and Braket.
        `electrons` is that of `Records.from_unitaries`.

        >>> len(fq.experiment.design(key, 1, 2).records([{"0": 3, "1": 1}, {"0x1": 2}], "right"))
        6
        """
        found = outcomes_of(counts, len(self), self.modes, first_qubit)
        judge_bit_order(self.rotations, found, first_qubit)
        bits, setting, shots = (found[name] for name in ("bits", "setting", "counts"))
        if self.ensemble in SPECIES:
            given = self.rotations, bits, electrons
            return Records.from_unitaries(*given, setting=setting, counts=shots)
        if electrons is not None:
            raise InputError("only orbital rotations fix electrons; leave it out", "electrons")
        return Records(self.rotations, bits, setting=setting, counts=shots)


def design(key: PRNGKeyArray, modes: int, settings: int, ensemble: str = "permutations") -> Design:
    """Random settings: "permutations", whose circuits are Clifford, or "haar".

    "orbitals" turns all the modes as one species, and "spin-orbitals" turns up and down apart.
    A longer design with the same key begins with the shorter one.

    >>> fq.experiment.design(key, 2, 100, "haar").rotations.shape
    (100, 4, 4)
    """
    ensemble = checked_ensemble(ensemble, "ensemble")
    modes, settings = whole_number(modes, "modes"), whole_number(settings, "settings")
    limits.require(modes, limits.MODES, "the number of modes", "modes")
    n, rng = 2 * modes, np.random.default_rng(np.asarray(key_words(key)))
    size = 16 * settings * n * (1 if ensemble == "permutations" else n)
    limits.require(size, limits.ARRAY_BYTES, "the size of the design in bytes", "settings")
    if ensemble == "permutations":
        u = rng.random((settings, 2, n))
        signed = (u[:, 0].argsort() + 1) * np.where(u[:, 1] < 0.5, -1, 1)
        return Design(ensemble, signed.astype(np.int32))
    if ensemble == "haar":
        return Design(ensemble, haar(rng.normal(size=(settings, n, n))))
    species, size = SPECIES[ensemble], orbitals_of(modes, ensemble)
    normals = rng.normal(size=(settings, species, size, 2 * size)).view(complex)
    return Design(ensemble, as_given(haar(normals)))


def checked_ensemble(name: str, key: str) -> str:
    if (ensemble := str(name).replace("_", "-")) not in ENSEMBLES:
        raise InputError(f"unknown {key} {name!r}; {suggest(name, ENSEMBLES)}", key)
    return ensemble


def orbitals_of(modes: int, ensemble: str) -> int:
    if modes % SPECIES[ensemble]:
        raise InputError(f"{modes} modes cannot be parted into up and down; use orbitals", "modes")
    return modes // SPECIES[ensemble]


def haar(normals: Inexact[Any, "*batch n n"]) -> Inexact[Any, "*batch n n"]:
    """Haar's law on the orthogonal or the unitary matrices, from normal entries."""
    xp = namespace(normals)
    q, r = np.linalg.qr(normals) if xp is np else each_matrix(jnp.linalg.qr, normals)
    return q * xp.sign(r.diagonal(0, -2, -1))[..., None, :]
