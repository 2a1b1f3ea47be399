"""How far the Hubbard ground state lies from every pure Gaussian state, against U."""

import jax

import fermiq_jax as fq


def main(sites: int = 2, interactions: tuple[float, ...] = (0, 1, 2, 4, 8, 16)) -> list[float]:
    fidelities = []
    print("   U  1 - fidelity")
    for u in interactions:
        ground = fq.solve(fq.models.hubbard(sites, interaction=u), (sites // 2, sites // 2))
        fidelities.append(float(fq.fit.closest_gaussian(jax.random.key(0), ground).fidelity))
        print(f"{u:4}  {1 - fidelities[-1]:.4f}")
    return fidelities


if __name__ == "__main__":
    main()
