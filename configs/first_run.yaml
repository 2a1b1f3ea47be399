# The volume of the domain and the normalisation at k = 1, by the paper's own method,
# with enough draws for every error bar to be trusted.
estimate: [volume, normalization]
method: rejection
k: 1
samples: 2e7
sweep:
  modes: [1, 2, 3]
