# The public names. __init__.py reads this file, and loads each name on first use.

from fermiq_jax.experiment.chosen.consistency import Consistency as Consistency
from fermiq_jax.experiment.chosen.design import ChosenDesign as ChosenDesign
from fermiq_jax.experiment.chosen.design import fixed as fixed
from fermiq_jax.experiment.chosen.records import ChosenRecords as ChosenRecords
from fermiq_jax.experiment.designs import Design as Design
from fermiq_jax.experiment.designs import design as design
from fermiq_jax.experiment.device.readout import Readout as Readout
from fermiq_jax.experiment.device.readout import readout_errors as readout_errors
from fermiq_jax.experiment.mitigation.extrapolation import extrapolated as extrapolated
from fermiq_jax.experiment.planning.gate_noise import measured_noise as measured_noise
from fermiq_jax.experiment.planning.planner import plan as plan
from fermiq_jax.experiment.planning.whole_rdm import rdm_design as rdm_design
from fermiq_jax.experiment.pooling import pooled as pooled
from fermiq_jax.experiment.preparation import Preparation as Preparation
from fermiq_jax.experiment.preparation import trotter as trotter
from fermiq_jax.experiment.preparation import ucj as ucj
from fermiq_jax.experiment.random.calibration import Calibration as Calibration
from fermiq_jax.experiment.random.pairings import prepare_amplitudes as prepare_amplitudes
from fermiq_jax.experiment.random.records import CorrectedRecords as CorrectedRecords
