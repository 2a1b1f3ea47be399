"""Records of chosen settings on disk: the design, each setting's tally, the readout errors."""

from collections.abc import Mapping
from pathlib import Path
from typing import cast

import numpy as np

from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.inverted import Inverted
from fermiq_jax.experiment.chosen.design import ChosenDesign
from fermiq_jax.experiment.chosen.records import ChosenRecords
from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.device.tally import Tally
from fermiq_jax.spaces.ci_layout import Electrons
from fermiq_jax.store.design_file import design_arrays, design_from, whole_archive


def chosen_arrays(records: ChosenRecords) -> Json:
    """All that makes them. The outcomes are packed, eight modes to a byte."""
    tallies = records.tallies
    return (
        design_arrays(cast(ChosenDesign, records.design))
        | readout_arrays(records.readout)
        | {
            "outcomes": np.concatenate([tally.outcomes for tally in tallies]),
            "counts": np.concatenate([tally.counts for tally in tallies]),
            "distinct": [len(tally.counts) for tally in tallies],
            "electrons": np.array(records.space.parameters.get("electrons", []), int).ravel(),
        }
    )


def open_chosen(path: Path, electrons: Electrons) -> Inverted:
    """The inverse of `chosen_arrays`. `electrons` may name another sector."""
    with whole_archive(path, "records") as arrays:
        design = cast(ChosenDesign, design_from(arrays))
        outcomes, counts, distinct = (arrays[name] for name in ("outcomes", "counts", "distinct"))
        fits = outcomes.shape == (distinct.sum(), -(-design.modes // 8)) and outcomes.dtype == "u1"
        if not (
            fits
            and len(distinct) == len(design)
            and len(counts) == len(outcomes)
            and counts.min() > 0
        ):
            raise ValueError(path)
        parts = (np.split(a, np.cumsum(distinct)[:-1]) for a in (outcomes, counts))
        tallies = [Tally(bits, shots, design.modes) for bits, shots in zip(*parts, strict=True)]
        if electrons is None:
            electrons = arrays["electrons"].tolist() or None
        records = design.with_shots(tallies, electrons)
        return records.corrected(readout_from(arrays)) if "readout" in arrays else records


def readout_arrays(readout: Readout | None) -> Json:
    """Nothing, if the readout is not corrected."""
    return {"readout": readout.chances, "readout_errors": readout.errors} if readout else {}


def readout_from(arrays: Mapping[str, np.ndarray]) -> Readout:
    """The inverse of `readout_arrays`."""
    return Readout(arrays["readout"], arrays.get("readout_errors", 0 * arrays["readout"]))
