"""Settings that cover the whole 2-RDM of a sector.

A setting sees `size` of the `dimension` operators of each irreducible block, and settings in
general position see different ones. The block that needs most of them fixes their number: (L + 1)²
for two spins. With no more than that, the inverse would be nearly singular.
"""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.chosen.design import ChosenDesign
from fermiq_jax.experiment.ensembles.ensemble import ensemble_of
from fermiq_jax.experiment.features.outcomes import observables_of_a_plan
from fermiq_jax.kernels.tile import key_words
from fermiq_jax.spaces.slater import SlaterSpace

_SURPLUS = 3


def rdm_design(
    key: PRNGKeyArray,
    orbitals: int,
    electrons: int | Sequence[int],
    settings: int | None = None,
    spin_order: str = "interleaved",
) -> ChosenDesign:
    """Settings whose records give every entry of the 1-RDM and the 2-RDM, with no NaN.

    They are drawn at random and then inverted as chosen ones, so their error is shot noise alone.

    Args:
        key: A JAX random key.
        orbitals: L, up to 8 for two spins.
        electrons: (up, down), or one number for one species.
        settings: By default three times as many as are needed, or as many as can be solved.
        spin_order: How the qubits hold the modes: "interleaved", or "blocked" with all up first.

    Returns:
        The design.

    Raises:
        InputError: If the settings are too few, or the orbitals too many.

    >>> len(fq.experiment.rdm_design(key, 2, (1, 1)))
    27
    """
    space = SlaterSpace(orbitals, electrons)
    observables = observables_of_a_plan(space)
    sizes = [
        (observables.dimension_of(own), observables.size_of(own)) for own in observables.blocks
    ]
    fewest = max((math.ceil(whole / seen) for whole, seen in sizes), default=1)
    most = limits.DENSE_FEATURES // max((seen for _, seen in sizes), default=1)
    most = min(most, limits.CHOSEN_SETTINGS)
    if fewest >= most:
        raise InputError(
            f"the 2-RDM of {space.orbitals} orbitals needs {fewest} settings, too many to invert; "
            "use fq.experiment.design with random orbital rotations",
            "orbitals",
        )
    count = min(_SURPLUS * fewest, most) if settings is None else whole_number(settings, "settings")
    if not fewest < count <= most:
        raise InputError(f"this needs from {fewest + 1} to {most} settings", "settings")
    rotations = observables.random_settings(
        np.random.default_rng(np.asarray(key_words(key))), count
    )
    return ChosenDesign(ensemble_of(rotations.shape).name, rotations + 0j, spin_order)
