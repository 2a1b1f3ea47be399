"""Whether the shots of a plan fit its guess far better under another layout of the qubits.

A state that was prepared in the other spin order is still a state of the sector, so its settings
agree with each other. Only the guess can show it: setting u has the mean bits diag(u* ⟨a† a⟩ uᵀ).
"""

import numpy as np
from jaxtyping import Complex

from fermiq_jax.experiment.device.tally import Tally, qubits_of
from fermiq_jax.experiment.ensembles.orbital import on_all_modes

# The other layout must leave so many times less of the squared distance.
_CLEARLY_CLOSER = 4
# And the mean bits must be this far from the guess's, in the root mean square.
_FAR = 0.05


def warnings_of_layout(
    normal: Complex[np.ndarray, "m m"],
    unitaries: Complex[np.ndarray, "settings species l l"],
    tallies: list[Tally],
    spin_order: str,
) -> list[str]:
    """A warning that names the layout which fits, for a guess with this ⟨a† a⟩."""
    modes = len(normal)
    shots = np.array([tally.counts.sum() for tally in tallies], float)
    ones = np.array([sum(n @ bits for bits, n in t.in_parts()) + np.zeros(modes) for t in tallies])
    means = ones / np.maximum(shots, 1)[:, None]
    rotations = np.array([on_all_modes(u) for u in unitaries])

    def distance(read: np.ndarray, guess: np.ndarray) -> float:
        expected = (rotations.conj() @ guess * rotations).sum(axis=-1).real
        return float(shots @ ((read - expected) ** 2).sum(axis=1))

    qubits = qubits_of(modes, spin_order)
    from_the_other_end = means[:, np.argsort(qubits)[modes - 1 - qubits]]
    others = {"first_qubit at the other end": distance(from_the_other_end, normal)}
    if unitaries.shape[1] == 2:
        order = "blocked" if spin_order == "interleaved" else "interleaved"
        true = np.argsort(qubits_of(modes, order))[qubits]
        name = f"a state that was prepared with spin_order {order}, while the plan has {spin_order}"
        others[name] = distance(means, normal[np.ix_(true, true)])
    own = distance(means, normal)
    name = min(others, key=others.__getitem__)
    # Shot noise gives each mean bit at most 1/4 of the distance.
    probability = means.size / 4 + 10
    if own < max(_CLEARLY_CLOSER * others[name], probability, _FAR**2 * modes * shots.sum()):
        return []
    return [
        f"the shots are far from the plan's guess, and fit it under another layout: {name}. If "
        "that is how they were taken, every estimate is wrong. ffsim and Qiskit Nature use the "
        "spin_order blocked, and Qiskit has first_qubit right"
    ]
