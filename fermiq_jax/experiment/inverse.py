"""The inverse of a measurement: from the shots of some settings to the means of operators.

Setting t measures the diagonal observables f_t, and an operator h has the components A_t h along
them. An estimate of h is a sum Σ_t c_tᵀ f̄_t with Σ_t A_tᵀ c_t = h. For random settings that holds
on average, as in classical shadows (Huang, Kueng and Preskill, arXiv:2002.08953). For chosen ones
it is solved for the c_t of least variance.
"""

import abc

import numpy as np
from jaxtyping import Float

from fermiq_jax.engine.means import Means
from fermiq_jax.engine.protocols import ChiSquared
from fermiq_jax.experiment.features.features import Components, DiagonalObservables
from fermiq_jax.operators.products import Products


class Inverse(abc.ABC):
    """It takes the operators a few at a time, so that their weights fit in memory."""

    def means(self, products: Products, projected: bool = False) -> Means:
        """Each part of each operator. One that is not estimable is NaN, or is `projected` first."""
        observables, parts = self.expanded(products)
        step = max(self.operators_at_once(observables), 1)
        found = []
        for start in range(0, products.count, step):
            count = min(step, products.count - start)
            some = [part.columns(slice(start, start + count)) for part in parts]
            found.append(self.estimate(observables, some, count, projected).reshape(2, 2, count))
        return Means.of_parts(*np.concatenate(found, axis=-1))

    @abc.abstractmethod
    def expanded(self, products: Products) -> tuple[DiagonalObservables, list[Components]]:
        """The diagonal observables that these operators need, and their terms in each block."""

    @abc.abstractmethod
    def operators_at_once(self, observables: DiagonalObservables) -> int:
        """How many `estimate` should be given."""

    @abc.abstractmethod
    def estimate(
        self, observables: DiagonalObservables, parts: list[Components], count: int, projected: bool
    ) -> Float[np.ndarray, "2 2*count"]:
        """The means and the errors, of the real parts and then the imaginary ones."""

    @abc.abstractmethod
    def warnings(self) -> list[str]:
        """What the error bars do not hold."""

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        """A product that leaves a part of an operator unknown. Random settings miss none."""
        raise NotImplementedError

    @property
    def consistency(self) -> ChiSquared | None:
        """The χ² of settings that measure the same moments, if there are any."""
        return None
