"""The two-point functions in the Slater space: ⟨a_i† a_j⟩ = E_Q[(L + 1) P_ij − N δ_ij].

P_ij = Σ_a φ*_ia φ_ja is the one-body density matrix of the drawn determinant, of N particles in L
orbitals. This inverts the measurement channel of number-conserving classical shadows (Low,
arXiv:2208.08964).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import Numbers, namespace
from fermiq_jax.engine.means import Parts, join_parts
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.observables.moments.greens_function import GreensFunction, TwoPoint
from fermiq_jax.observables.slater.projectors import OnProjectors


class SlaterTwoPoint(OnProjectors):
    """normal = E_Q[(L + 1) P − N I]. What would change a species' number is 0, with no error."""

    name = TwoPoint.name
    exact = staticmethod(TwoPoint.exact)
    from_means = TwoPoint.from_means
    numbers = property(lambda self: 9 * self.space.modes**2)

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "entries lanes"]:
        real, imag = self.parts(sample.x, tile)
        upper = np.tile(np.tri(self.space.orbitals, dtype=bool).T.ravel(), len(self.space.counts))
        return jnp.where(upper[:, None], real, imag)

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        places = self.places
        order = np.arange(self.space.modes)
        scale = ((self.space.orbitals + 1) * self.same_spin).astype(mean.dtype)
        below = np.sign(order[:, None] - order).astype(mean.dtype)
        xp = namespace(mean)

        def named(packed: Numbers, is_mean: bool) -> dict[str, Numbers]:
            a = scale * packed[np.minimum(places, places.T)]
            b = scale * packed[np.maximum(places, places.T)] * (below if is_mean else abs(below))
            if is_mean:
                a = a + np.diag(self.fillings).astype(a.dtype)
                corner = np.eye(len(a), dtype=a.dtype) - 2 * a
            x = xp.block([[-2 * b, corner], [-corner, -2 * b]] if is_mean else [[b, a], [a, b]])
            normal = join_parts(Parts(a, b))
            values = normal, xp.zeros_like(normal), x if is_mean else 2 * x, a.diagonal()
            return dict(zip(GreensFunction._fields, values, strict=True))

        errors = named(error, False)
        return {name: (value, errors[name]) for name, value in named(mean, True).items()}
