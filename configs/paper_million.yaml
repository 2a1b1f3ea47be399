# paper.yaml with the paper's own million draws. It warns that some error bars cannot be
# trusted, and it is right: at three modes only about 150 draws land in the domain, and
# for k > 0 nearly all the weight falls on the few of them that lie near its centre.
estimate: [volume, normalization]
method: rejection
samples: 1e6
sweep:
  modes: [1, 2, 3]
  k: [0, 1, 2, 3]
