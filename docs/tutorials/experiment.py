# %% [markdown]
# # A planned experiment, from circuits to energy
#
# We measure the energy of four hydrogen atoms on a simulated device. Its gates of two qubits have
# an error of 0.3%, and it misreads its qubits. The state is one layer of ffsim's UCJ ansatz.

# %%
import ffsim
import jax
import matplotlib.pyplot as plt
from pyscf import cc, gto, scf
from qiskit import qasm2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import fermiq_jax as fq

molecule = gto.M(atom=[("H", (0, 0, i)) for i in range(4)], basis="sto-3g", verbose=0)
field = scf.RHF(molecule).run()
hamiltonian = fq.interop.from_ffsim(ffsim.MolecularData.from_scf(field).hamiltonian)
amplitudes = cc.CCSD(field).run()
ansatz = ffsim.UCJOpSpinBalanced.from_t_amplitudes(amplitudes.t2, t1=amplitudes.t1, n_reps=1)
vector = ffsim.apply_unitary(ffsim.hartree_fock_state(4, (2, 2)), ansatz, 4, (2, 2))
ideal_energy = fq.exact.energy(fq.interop.from_ffsim(vector, 4, (2, 2)), hamiltonian)

# %% [markdown]
# ## The plan
#
# The plan varies twelve rotations until the variance is least, and gives more shots to the settings
# that need them. It knows only the Hartree-Fock state, and that a tenth of the shots will be noise.
# `after` merges the ansatz's last rotation into each setting, so measuring costs no gates.

# %%
key = jax.random.key(0)
circuit = fq.experiment.ucj(ansatz, (2, 2))
design = fq.experiment.plan(key, hamiltonian, (2, 2), 12, noise=0.1, spin_order="blocked")
design = design.after(circuit.last_rotation)
shots = design.shots(250_000)
plt.bar(range(len(design)), shots)
plt.xlabel("setting")
plt.ylabel("shots")
plt.show()

# %% [markdown]
# ## The device
#
# We run the circuit and its twin, each as it is and with its gates folded three times. The twin has
# the same gates, but its state is a determinant that we know. Qiskit writes qubit 0 on the right.

# %%
noise = NoiseModel()
noise.add_all_qubit_quantum_error(depolarizing_error(0.003, 2), "cx")
noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.02, 0.98]]))
device = AerSimulator(method="density_matrix", noise_model=noise)


def measured(preparation: fq.experiment.Preparation, fold: int, run: int) -> fq.Records:
    counts = []
    for setting, count in enumerate(shots):
        program = qasm2.loads(design.qasm(setting, preparation=preparation, fold=fold))
        job = device.run(program, shots=count, seed_simulator=10**6 * (100 * run + setting))
        counts.append(job.result().get_counts())
    return design.records(counts, first_qubit="right").corrected([0.01, 0.02])


state = {fold: measured(circuit, fold, fold) for fold in (1, 3)}
twin = {fold: measured(circuit.twin, fold, 4 + fold) for fold in (1, 3)}

# %% [markdown]
# ## The energy
#
# The warnings say that shots which lost or gained an electron were dropped. The errors that keep
# the numbers remain, and they raise the energy by many error bars. Each remedy removes much of
# that, and widens the bar. The pale bars add the `bias`.

# %%
extrapolated = fq.experiment.extrapolated(state)
remedies = {
    "none": state[1],
    "trained": state[1].trained(twin[1], circuit.twin_state),
    "extrapolated": extrapolated,
    "both": extrapolated.trained(fq.experiment.extrapolated(twin), circuit.twin_state),
}
for name, records in remedies.items():
    energy = fq.estimate.energy(key, records.space, records, hamiltonian)
    miss = 1000 * (energy.mean - ideal_energy)
    plt.errorbar(name, miss, 1000 * (energy.error + (energy.bias or 0)), color="0.8", lw=6)
    plt.errorbar(name, miss, 1000 * energy.error, fmt="o")
plt.axhline(0, color="0.5")
plt.ylabel("energy − ideal, mHa")
plt.margins(x=0.2)
plt.show()
print(f"With both remedies: {energy}. With no noise: {ideal_energy:.4f}")
