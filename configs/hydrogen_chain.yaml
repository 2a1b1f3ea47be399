# Six hydrogen atoms in a row, in the STO-3G basis, as the bonds stretch. Each file is named
# for its bond length in angstrom; scripts/make_molecules.py wrote them with PySCF.
space: slater
state: {type: fcidump}
estimate: [wehrl_entropy, energy]
samples: 4e5
sweep:
  state.path:
    - h6_0.7.fcidump
    - h6_1.0.fcidump
    - h6_1.3.fcidump
    - h6_1.6.fcidump
    - h6_2.0.fcidump
    - h6_2.5.fcidump
    - h6_3.0.fcidump
