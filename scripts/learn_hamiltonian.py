"""Learn the couplings of a Kitaev chain from measurement records, at a known temperature."""

import jax

import fermiq_jax as fq

TRUTH = {"hopping": 1.0, "pairing": 0.7, "mu": 0.4}


def chain(couplings: dict[str, float]) -> fq.GaussianState:
    return fq.GaussianState.thermal(fq.models.kitaev(8, **couplings), beta=1.5)


def main(shots: int = 20_000) -> fq.fit.Fit:
    # For real data, use fq.open_records("records.npz").
    records = fq.simulate_records(jax.random.key(0), chain(TRUTH), shots, "permutations")
    fit = fq.fit.maximum_likelihood(records, chain, {"hopping": 0.5, "pairing": 0.3, "mu": 0.0})
    for name, value in TRUTH.items():
        print(f"{name:8} {fq.Estimate(fit.params[name], fit.errors[name])}   true {value}")
    return fit


if __name__ == "__main__":
    main()
