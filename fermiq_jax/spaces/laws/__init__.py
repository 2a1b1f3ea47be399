"""The probability laws of the Gaussian space, and exact draws from them."""
