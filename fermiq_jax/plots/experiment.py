"""The settings of an experiment, one by one."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fermiq_jax.plots.layout import Unsuited, chosen_run, panels
from fermiq_jax.store.result_file import Result, as_result


def settings(result: Result | str | Path, run: int = -1) -> Figure:
    """Each chosen setting's share of kept shots, and its part of the χ² beside that of chance.

    Args:
        result: A run on records of chosen settings, or its folder.
        run: Which run of a sweep.

    Returns:
        The figure.

    Raises:
        InputError: If the run had no such records.
    """
    record = chosen_run(as_result(result), run)
    if "shots_by_setting" not in record:
        raise Unsuited("this needs records of chosen settings")
    taken = np.array(record.shots_by_setting.taken)
    places = np.arange(len(taken))
    consistency = next(iter(record.estimates.values())).get("consistency")
    figure, axes = panels(2 if consistency else 1)
    axes[0].bar(places, np.array(record.shots_by_setting.kept) / np.maximum(taken, 1))
    axes[0].set(ylabel="share of shots kept", ylim=(0, 1.05))
    if consistency:
        axes[1].bar(places, consistency.by_setting, label="found")
        axes[1].plot(places, consistency.expected, "k_", ms=12, label="by chance")
        axes[1].set(ylabel="residual χ²", title=f"χ² {consistency.chi2:.1f} on {consistency.dof}")
        axes[1].legend(fontsize="small")
    for ax in axes:
        ax.set_xlabel("setting")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
