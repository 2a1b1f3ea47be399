"""The devices, hosts, memory and signals that a run has to do with."""
