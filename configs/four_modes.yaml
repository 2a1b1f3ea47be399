# The paper's own method at four modes, where about one cube draw in 800 million is accepted.
# With the native kernels it takes about three minutes on two cores, and gives 𝒱 to about 10%.
modes: 4
estimate: volume
method: rejection
samples: 1e11
