"""Write configs/h2.fcidump with PySCF."""

from pathlib import Path

from pyscf import gto, scf
from pyscf.tools import fcidump

if __name__ == "__main__":
    molecule = gto.M(atom="H 0 0 0; H 0 0 0.7414", basis="sto-3g", verbose=0)
    target = Path(__file__).parents[1] / "configs" / "h2.fcidump"
    fcidump.from_scf(scf.RHF(molecule).run(), str(target), tol=1e-12)
