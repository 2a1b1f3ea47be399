"""The CUDA kernels: their source, how it reaches a card, and how it earns trust there."""
