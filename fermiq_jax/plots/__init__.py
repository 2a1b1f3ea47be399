"""Pictures of a finished run. Each function gives a Matplotlib figure, and needs no display."""

from fermiq_jax.plots.estimates import convergence, heat_maps, profile, sweep
from fermiq_jax.plots.experiment import settings
from fermiq_jax.plots.gallery import save_all
from fermiq_jax.plots.phase_space import eigenvalues, q_function

__all__ = [
    "convergence",
    "eigenvalues",
    "heat_maps",
    "profile",
    "q_function",
    "save_all",
    "settings",
    "sweep",
]
