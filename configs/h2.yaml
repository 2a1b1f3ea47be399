# The hydrogen molecule at 0.7414 angstrom in the STO-3G basis, in hartree.
# scripts/make_molecules.py wrote the integrals with PySCF.
state: {type: fcidump, path: h2.fcidump}
k: pure
estimate: [energy, rdm2]
target_error: 1e-3  # stop once every standard error is below this
samples: 1e8        # the cap
