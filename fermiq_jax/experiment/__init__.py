"""Measurements on a device: from random settings and their circuits to records."""

from fermiq_jax.experiment.calibration import Calibration
from fermiq_jax.experiment.designs import Design, design
from fermiq_jax.experiment.pairings import prepare_amplitudes

__all__ = ["Calibration", "Design", "design", "prepare_amplitudes"]
