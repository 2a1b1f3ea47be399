# %% [markdown]
# # Learning a Hamiltonian with optax
#
# A device that measures after a random Gaussian rotation draws points from its state's Q-function.
# So Q is the likelihood of the data. fermiq's $\ln Q$ can be differentiated, and any optimiser can
# climb it. Here we recover the three couplings of a Kitaev chain at a known temperature.

# %%
import jax
import matplotlib.pyplot as plt
import optax

import fermiq_jax as fq


def chain(couplings: dict[str, float]) -> fq.GaussianState:
    return fq.GaussianState.thermal(fq.models.kitaev(4, **couplings), beta=1.5)


truth = {"hopping": 1.0, "pairing": 0.7, "mu": 0.4}
records = fq.simulate_records(jax.random.key(0), chain(truth), 10_000)
points = records.points
records

# %% [markdown]
# The loss is the mean of $-\ln Q$ over the measured points. The gradient passes through the thermal
# state, and the loop is the usual one of optax.

# %%
optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 100))


def loss(couplings: dict[str, float]) -> jax.Array:
    return -fq.log_q(records.space, chain(couplings), points).mean()


@jax.jit
def step(couplings: optax.Params, memory: optax.OptState) -> tuple[optax.Params, optax.OptState]:
    updates, memory = optimiser.update(jax.grad(loss)(couplings), memory)
    return optax.apply_updates(couplings, updates), memory


couplings = {"hopping": 0.3, "pairing": 0.2, "mu": 0.0}
memory = optimiser.init(couplings)
path = []
for _ in range(100):
    couplings, memory = step(couplings, memory)
    path.append(couplings)

for name, value in truth.items():
    (line,) = plt.plot([visited[name] for visited in path], label=name)
    plt.axhline(value, color=line.get_color(), linestyle=":")
plt.xlabel("step")
plt.ylabel("coupling, with the true values dotted")
plt.legend()
plt.show()

# %% [markdown]
# The curves settle near the truth, and not on it, because the data are finite. To know how near
# they should be, we need error bars. `maximum_likelihood` finishes the climb, and takes them from
# the scatter of the records. The rows are the hopping, the pairing and the chemical potential.

# %%
fit = fq.fit.maximum_likelihood(records, chain, couplings)
values, errors = (
    jax.numpy.array([each[name] for name in truth]) for each in (fit.params, fit.errors)
)
fq.Estimate(values, errors)
