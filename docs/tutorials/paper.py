# %% [markdown]
# # The paper's results
#
# This notebook repeats three results of Rosales-Zárate and Drummond, *Probabilistic Q-function
# distributions in fermionic phase-space*: the Q-function of a thermal mode, the volume of the
# domain, and the formula that turns Q into correlations.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np

import fermiq_jax as fq

key = jax.random.key(0)

# %% [markdown]
# ## A thermal mode
#
# One mode has one coordinate, $z = 1 - 2n$. Its Q-function is flat at infinite temperature, and
# tilts toward the empty state as the mode cools. It never becomes negative.

# %%
level = fq.QuadraticHamiltonian(np.array([[1.0]]))
for beta in (0.0, 1.0, 8.0):
    state = fq.GaussianState.thermal(level, beta)
    z = fq.sample_q(key, fq.PhaseSpace(1), state, 200_000)[:, 0, 1]
    plt.hist(z, bins=40, density=True, histtype="step", label=f"β = {beta:g}")
    plt.plot([-1, 1], (1 + np.tanh(beta / 2) * np.array([-1, 1])) / 2, "k:")
plt.xlabel("z")
plt.ylabel("Q(z), with the exact lines dotted")
plt.legend()
plt.show()

# %% [markdown]
# ## The volume of the domain
#
# The paper gives the volume of $I + X^2 > 0$ in closed form, and checks it by rejection from a
# cube. That stops working after three modes. Telescoping multiplies one ratio for each row of the
# matrix, and goes on.

# %%
sizes = (1, 2, 3, 5)
for method, count, marker in (("rejection", 3, "s"), ("telescoping", 4, ".")):
    found = [
        fq.estimate.log_volume(key, fq.PhaseSpace(modes), 300_000, method=method)
        for modes in sizes[:count]
    ]
    means, errors = np.transpose([(each.mean, each.error) for each in found])
    plt.errorbar(sizes[:count], means, errors, fmt=marker, ms=9, label=method)
plt.plot(range(1, 6), [fq.closed_forms.log_volume(m) for m in range(1, 6)], "k:", label="exact")
plt.xlabel("modes")
plt.ylabel("ln volume")
plt.legend()
plt.show()

# %% [markdown]
# ## Moments
#
# The mean of $X$ under Q is the state's covariance over $4M - 1$. This holds for states that are
# not Gaussian, such as the ground state of the Hubbard dimer. A batch run shows each estimate
# beside its exact value.

# %%
dimer = {"type": "hubbard", "shape": 2, "interaction": 4, "electrons": [1, 1]}
config = {"state": dimer, "estimate": ["greens_function", "energy"], "samples": 200_000}
result = fq.run(config, "runs/dimer", overwrite=True)
result

# %% [markdown]
# The command `fermiq verify` checks all the paper's other claims in the same way.
