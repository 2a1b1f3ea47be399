# %% [markdown]
# # A molecule's entropy along a bond
#
# As a bond stretches, one determinant stops describing it. In the Slater space, whose points are
# the determinants, $Q(\varphi) = |\langle \varphi | \psi \rangle|^2$ then spreads out. Its entropy,
# less that of a single determinant, measures correlation with no choice of orbitals. There is no
# closed form for it, so here sampling is the way to the answer.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
from pyscf import fci, gto, scf

import fermiq_jax as fq


def hydrogen_chain(bond: float) -> fq.CIVector:
    atoms = [("H", (0, 0, bond * i)) for i in range(4)]
    molecule = gto.M(atom=atoms, basis="sto-3g", verbose=0)
    vector = fci.FCI(scf.RHF(molecule).run()).kernel()[1]
    return fq.CIVector(vector, molecule.nao, molecule.nelec)


key = jax.random.key(0)
state = hydrogen_chain(1.6)
fq.estimate.excess_entropy(key, state.space, state, method="direct")

# %% [markdown]
# Now we scan the bond. Beside the entropy we plot the weight that the best determinant misses,
# which comes from the highest peak of the same Q-function.

# %%
bonds = np.linspace(0.6, 3.0, 9)
states = [hydrogen_chain(bond) for bond in bonds]
entropies = [fq.estimate.excess_entropy(key, s.space, s, method="direct") for s in states]
missed = [1 - fq.fit.closest_determinant(key, s).fidelity for s in states]

means, errors = np.transpose([(each.mean, each.error) for each in entropies])
plt.errorbar(bonds, means, errors, marker="o", label="excess entropy")
plt.plot(bonds, missed, marker="s", label="1 − largest overlap with a determinant")
plt.xlabel("bond length, Å")
plt.legend()
plt.show()

# %% [markdown]
# Both are small near equilibrium, where Hartree-Fock works. Both level off once the atoms are
# apart, where only their spins remain entangled. The error bars are smaller than the markers.
