"""Measurements on a device: from random settings and their circuits to records."""

from fermiq_jax.experiment.designs import Design, design
from fermiq_jax.experiment.random.calibration import Calibration
from fermiq_jax.experiment.random.pairings import prepare_amplitudes

__all__ = ["Calibration", "Design", "design", "prepare_amplitudes"]
