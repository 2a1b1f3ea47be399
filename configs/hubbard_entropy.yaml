# The Wehrl entropy of the 2 x 2 Hubbard ground state against U. It has no closed form.
# It is lowest for pure Gaussian states, and rises as the interaction leads away from them.
state: {type: hubbard, shape: [2, 2], electrons: [2, 2]}
k: pure
estimate: [wehrl_entropy, energy]
samples: 3e4
sweep:
  state.interaction: [0.5, 2, 4, 8, 16]
