# The volume at four modes to 3%, by the paper's own rejection: about 1,240 of these draws are
# accepted. It is meant for a GPU. Two CPU cores need ten times as long as for four_modes.yaml.
modes: 4
estimate: volume
method: rejection
samples: 1e12
