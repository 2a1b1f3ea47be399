"""States given by covariance matrices: Gaussian states, and P-functions."""
