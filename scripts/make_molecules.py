"""Write the FCIDUMP files in configs/ with PySCF."""

from pathlib import Path

from pyscf import gto, scf
from pyscf.tools import fcidump

CHAINS = {"h2": (2, 0.7414)} | {f"h6_{r}": (6, r) for r in (0.7, 1.0, 1.3, 1.6, 2.0, 2.5, 3.0)}

if __name__ == "__main__":
    for name, (atoms, bond) in CHAINS.items():
        molecule = gto.M(
            atom=[("H", (0, 0, bond * i)) for i in range(atoms)], basis="sto-3g", verbose=0
        )
        target = Path(__file__).parents[1] / "configs" / f"{name}.fcidump"
        fcidump.from_scf(scf.RHF(molecule).run(), str(target), tol=1e-12)
