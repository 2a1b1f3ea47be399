# An empty chain is filled at its left end and drained at its right. A front crosses it,
# and leaves the flat profile and the steady current of ballistic transport.
state: {type: occupations, n: [0, 0, 0, 0, 0, 0, 0, 0]}
evolve:
  hamiltonian: {type: kitaev, sites: 8, pairing: 0}
  gain: [1, 0, 0, 0, 0, 0, 0, 0]
  loss: [0, 0, 0, 0, 0, 0, 0, 1]
operators: {current: "1j [4^ 3] - 1j [3^ 4]"}
k: pure
estimate: [greens_function, operators]
samples: 1e5
sweep:
  evolve.time: [0.5, 1, 2, 4, 8, inf]
