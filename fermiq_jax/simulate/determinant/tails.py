"""How far in imaginary time the real field can follow a turned spin, or an added pair.

An operator that changes a site's m (for U > 0) or c (for U < 0) by 2 picks up exp(2 λ Σ s) over the
slices between the two times. On one site the mean square of that factor is e^{4 |U| τ}. Its mean
then rests on fields that no run meets, and the estimate falls short with a small error bar. The
imaginary field's factor is a phase, and has no such tail. One particle changes m and c by 1, so the
Green's function has a quarter of that exponent.

At one time the same factor is in G_ij, for as long as a particle takes to go from i to j.
"""

import numpy as np

from fermiq_jax.errors import InputError
from fermiq_jax.simulate.determinant.decoupling import FARTHEST_TURN, IMAGINARY, REAL, Decoupling
from fermiq_jax.simulate.determinant.model import Model

# Of |U| τ. Past it the imaginary field is the quieter one.
_NOISY = 1.0
# Of β |U|.
_COLDEST_AT_ONE_TIME = 12.0
# Of U / t.
_MOMENTS = 6.0


def first_field(model: Model, mu: float) -> Decoupling:
    """The real one, unless a measurement would outrun it."""
    structure = model.structure(mu)
    repulsion, attraction = structure.u.max(), -structure.u.min()
    if structure.has_no_sign and not model.takes_snapshots:
        # At one time the spins have no tail until moments form.
        has_moments = repulsion > _MOMENTS * model.largest_bond
        for own in model.measurements.named.values():
            strength = max(own.is_of_spins * has_moments * repulsion, own.adds_a_pair * attraction)
            if strength > 0 and model.beta * strength > _COLDEST_AT_ONE_TIME:
                return IMAGINARY
    for name, timed in model.measurements.between_times.items():
        strength = max(timed.turns_a_spin * repulsion, timed.adds_a_pair * attraction)
        # An integral holds a little longer than the value in its middle.
        taus = np.array([model.beta / 3]) if timed.is_integrated else np.asarray(model.taus)
        tau = np.minimum(taus, model.beta - taus).max()
        if (
            structure.has_no_sign
            and max(strength, timed.moves_a_particle * model.u / 4) * tau > _NOISY
        ):
            return IMAGINARY
        if strength * tau > FARTHEST_TURN * (1 + 1e-6):
            reach = FARTHEST_TURN / strength
            fix = f"keep the taus within {reach:.3g} of 0" + " or of beta" * (not model.electrons)
            raise InputError(
                f"in this model rare fields carry the {name} at long times, and no error bar would "
                f"hold; {f'keep beta below {3 * reach:.3g}' if timed.is_integrated else fix}",
                "beta" if timed.is_integrated else "taus",
            )
    return REAL
