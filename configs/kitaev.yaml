# A Kitaev chain of 16 sites in its topological phase. The state is Gaussian, so every
# estimate has an exact value to be checked against.
state: {type: kitaev, sites: 16, hopping: 1, pairing: 0.7, mu: 0.4, beta: 1.5}
estimate: [greens_function, energy]
samples: 1e6
