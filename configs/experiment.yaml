# Records of the Hubbard dimer at U = 4 from a noisy, simulated device, and of its vacuum.
# scripts/make_records.py wrote them. The state has energy -0.828, purity 1, antiflatness 2,
# and fidelity 0.854 to the ground state at U = 0.
state: {type: records, path: dimer_records.npz, calibration: vacuum_records.npz}
hamiltonian: {type: hubbard, shape: [2], interaction: 4}
target: {type: quadratic, h: [[0, 0, -1, 0], [0, 0, 0, -1], [-1, 0, 0, 0], [0, -1, 0, 0]]}
operators: {hop: "[0^ 2] + [2^ 0]", double: "0^ 0 1^ 1"}
estimate: [energy, fidelity, purity, antiflatness, operators]
