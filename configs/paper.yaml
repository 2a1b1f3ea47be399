# The Monte Carlo check of Rosales-Zárate and Drummond, "Probabilistic Q-function
# distributions in fermionic phase-space": draw from the cube, reject what lies outside
# the domain, and compare the volume and the normalisation with their closed forms.
#
# With the paper's million draws it warns that some error bars cannot be trusted, and
# it is right: at three modes only about 160 draws land in the domain, and for k > 0
# most of the weight falls on the few near its centre. --set samples=2e7 mends that.
modes: 3
estimate: [volume, normalization]
method: rejection
samples: 1e6
sweep:
  modes: [1, 2, 3]
  k: [0, 1, 2, 3]
