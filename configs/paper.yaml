# The Monte Carlo check of Rosales-Zárate and Drummond, "Probabilistic Q-function
# distributions in fermionic phase-space": draw from the cube, reject what lies outside
# the domain, and compare the volume and the normalisation with their closed forms.
estimate: [volume, normalization]
method: rejection
samples: 2e7
sweep:
  modes: [1, 2, 3]
  k: [0, 1, 2, 3]
