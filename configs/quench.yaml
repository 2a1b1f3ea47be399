# A Kitaev chain starts in its trivial ground state, and is quenched to the critical point.
# The whole stays pure. The entropy of its first three sites grows as pairs of
# quasiparticles leave them, and their purity falls.
state: {type: kitaev, sites: 24, pairing: 1, mu: 8}
evolve:
  hamiltonian: {type: kitaev, sites: 24, pairing: 1, mu: 1}
subsystem: [0, 1, 2]
k: pure
estimate: [wehrl_entropy, purity]
samples: 1e5
sweep:
  evolve.time: {from: 0, to: 5, points: 21}
