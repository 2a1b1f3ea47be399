"""The headline jobs, and how fast the device at hand runs them."""
