"""The records of a device: settings, their shots and the errors of the readout.

Random and chosen settings differ only in their `Inverse`. Readout errors are undone in each shot,
by the inverse of each qubit's 2 × 2 matrix of errors (Bravyi and others, arXiv:2006.14044).
"""

import abc
import functools
from typing import Self

import numpy as np
from jaxtyping import Complex

from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.inverted import Inverted
from fermiq_jax.engine.means import Means
from fermiq_jax.engine.protocols import ChiSquared
from fermiq_jax.errors import warn
from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.device.selection import warnings_of_selection
from fermiq_jax.experiment.device.tally import qubits_of
from fermiq_jax.experiment.ensembles.ensemble import Ensemble
from fermiq_jax.experiment.inverse import Inverse
from fermiq_jax.experiment.mitigation.trainable import Trainable
from fermiq_jax.operators.products import Products


class DeviceRecords(Trainable, Inverted):
    """`readout` is in the order of the qubits, and the shots in that of the modes."""

    def __init__(
        self, ensemble: Ensemble, rotations: np.ndarray, spin_order: str, readout: Readout | None
    ) -> None:
        self._ensemble = ensemble
        self._rotations = rotations
        self._spin_order = spin_order
        self.readout = readout

    @abc.abstractmethod
    def _rows(self) -> dict[str, np.ndarray]:
        """Each outcome's `bits`, its row of the rotations as `setting`, and its `counts`."""

    @abc.abstractmethod
    def _with_readout(self, readout: Readout) -> Self:
        """The same shots."""

    @property
    @abc.abstractmethod
    def _inverse(self) -> Inverse: ...

    def corrected(self, readout: Unchecked) -> Self:
        """The same records, whose estimates undo the readout errors. They use every shot.

        Args:
            readout: For each qubit, the probabilities that a 0 is read as 1 and a 1 as 0: (qubits,
                2). Or what `fq.experiment.readout_errors` gives.

        Returns:
            Records that keep them in `.readout`.

        Raises:
            InputError: If the shape is wrong, or the errors leave no signal.
        """
        records = self._with_readout(Readout.checked(readout, self.modes))
        for message in records.warnings_of_the_readout:
            warn(message)
        return records

    @property
    def _readout_of_the_modes(self) -> Readout | None:
        return self.readout and self.readout.reordered(qubits_of(self.modes, self._spin_order))

    @functools.cached_property
    def warnings_of_the_readout(self) -> list[str]:
        if (readout := self._readout_of_the_modes) is None:
            return []
        shots = self._rotations, self._rows()
        return warnings_of_selection(self._ensemble, self.space, *shots, readout)

    def means(self, products: Products) -> Means:
        return self._inverse.means(products)

    def projected(self, products: Products) -> Complex[np.ndarray, "count"]:
        return self._inverse.means(products, projected=True).mean

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        return self._inverse.missing_term(products, owner, part)

    @property
    def consistency(self) -> ChiSquared | None:
        """The χ² of the settings, or None if none overlap."""
        return self._inverse.consistency

    def doubts(self) -> list[str]:
        return [*self.warnings_of_the_readout, *self._inverse.warnings()]
