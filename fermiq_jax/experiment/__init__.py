"""Measurements on a device: from settings and their circuits to records."""

from fermiq_jax.common.lazy import from_stub

# The planner brings optax and SciPy's solvers, which would slow the start of every run.
__all__, __getattr__, __dir__ = from_stub(__name__, __file__)
