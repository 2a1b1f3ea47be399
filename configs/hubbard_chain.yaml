# Correlation in a half-filled Hubbard chain of eight sites, with no choice of orbitals.
# The Wehrl entropy exceeds a determinant's by nothing at U = 0, and levels off as the
# charges freeze into a chain of spins.
space: slater
state: {type: hubbard, shape: [8], electrons: [4, 4]}
estimate: [wehrl_entropy, energy]
samples: 1e5
sweep:
  state.interaction: [0, 1, 2, 3, 4, 6, 8, 12, 16]
