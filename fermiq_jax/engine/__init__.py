"""The one loop that joins a sampler, observables and the accumulator, for any space."""
