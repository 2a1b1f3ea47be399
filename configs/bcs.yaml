# A BCS superconductor: four pairs of modes around the Fermi level, a little above zero
# temperature. The anomalous Green's function holds the pair amplitudes.
state:
  type: bcs
  energies: [-1.5, -0.5, 0.5, 1.5]
  gap: 0.8
  beta: 4
estimate: [greens_function, density_correlations, energy]
samples: 1e6
