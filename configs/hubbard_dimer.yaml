# Two Hubbard sites at half filling, in the ground state, which is not Gaussian.
# Its energy is (U - sqrt(U^2 + 16)) / 2.
state: {type: hubbard, shape: [2], hopping: 1, interaction: 4, electrons: [1, 1]}
k: pure             # the space with the smallest errors
estimate: [energy, greens_function, density_correlations, rdm2]
samples: 1e6
