# Past the paper's three modes: the volume of the domain up to twelve, where the cube
# would accept one draw in 10^155. Telescoping needs no rejection and no closed form.
estimate: volume
method: telescoping
samples: 2e5        # for each level of the telescope
sweep:
  modes: [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]
