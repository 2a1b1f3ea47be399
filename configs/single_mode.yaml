# The paper's single-mode example: a level of energy 1, as it cools.
# The occupation is Fermi and Dirac's, and Q is a straight line that tilts.
state: {type: quadratic, h: [[1]]}
estimate: [q_norm, greens_function]
samples: 1e6
sweep:
  state.beta: [0, 1, 2, 4, 8]
