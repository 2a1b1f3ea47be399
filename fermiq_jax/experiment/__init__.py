"""Measurements on a device: from settings and their circuits to records."""

from fermiq_jax.experiment.chosen.consistency import Consistency
from fermiq_jax.experiment.chosen.design import ChosenDesign, fixed
from fermiq_jax.experiment.chosen.records import ChosenRecords
from fermiq_jax.experiment.designs import Design, design
from fermiq_jax.experiment.device.readout import Readout, readout_errors
from fermiq_jax.experiment.planning.planner import plan
from fermiq_jax.experiment.random.calibration import Calibration
from fermiq_jax.experiment.random.corrected import CorrectedRecords
from fermiq_jax.experiment.random.pairings import prepare_amplitudes

__all__ = [
    "Calibration",
    "ChosenDesign",
    "ChosenRecords",
    "Consistency",
    "CorrectedRecords",
    "Design",
    "Readout",
    "design",
    "fixed",
    "plan",
    "prepare_amplitudes",
    "readout_errors",
]
