"""Estimates beside their exact values."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from fermiq_jax.common.keys import swept_keys
from fermiq_jax.engine.estimate import in_errors
from fermiq_jax.plots.abscissa import Abscissa, abscissa_of
from fermiq_jax.plots.layout import (
    Unsuited,
    at_the_end,
    caption,
    chosen_run,
    literal,
    logarithmic,
    panels,
)
from fermiq_jax.store.result_file import FOLLOWED, Record, Result, as_result

_MATRICES = ("normal", "anomalous", "density_correlations", "spin_correlations")
_MOST_LABELS = 10
_MOST_PROFILES = 6
_MOST_TICKS = 16
_LEGEND = "points: estimates; solid lines: exact, where known"


def convergence(result: Result | str | Path, run: int = -1) -> Figure:
    """Each estimate of a run against the number of draws, with a band of one standard error.

    Args:
        result: A `Result`, or its folder.
        run: Which run of a sweep.

    Returns:
        The figure.

    Raises:
        InputError: If the run has too few draws.
    """
    result = as_result(result)
    record = chosen_run(result, run)
    if not record.get("history"):
        raise Unsuited("this run has too few draws to show convergence; raise samples")
    figure, axes = panels(len(record.history))
    for ax, (name, trace) in zip(axes, record.history.items(), strict=True):
        ax.fill_between(
            trace.samples, trace.mean - trace.error, trace.mean + trace.error, alpha=0.25
        )
        ax.plot(trace.samples, trace.mean, marker=".", label="estimate ± 1 standard error")
        if np.isfinite(exact := _followed(name, record.estimates[name])[2]):
            ax.axhline(exact, color="black", linestyle="--", linewidth=1, label="exact")
        ax.set_xscale("log")
        if trace.samples[-1] < 20 * trace.samples[0]:
            logarithmic(
                ax, np.unique(np.geomspace(trace.samples[0], trace.samples[-1], 3).round()).tolist()
            )
        ax.set(
            xlabel="settings" if "settings" in record.estimates[name] else "draws",
            ylabel=_label(name),
        )
    axes[0].legend(fontsize="small")
    figure.suptitle(caption(record, record.parameters), fontsize="medium")
    return figure


def sweep(result: Result | str | Path) -> Figure:
    """Estimates and exact values against the swept number with the most values.

    That may be a key, an entry of a swept section, or a number in the names of swept files.

    Args:
        result: A `Result`, or its folder.

    Returns:
        The figure.

    Raises:
        InputError: If the result has no sweep.
    """
    result = as_result(result)
    swept = swept_keys(result.config.get("sweep") or {})
    if not swept:
        raise Unsuited("this result has no sweep; add one to the config")
    abscissa = abscissa_of([{key: run.parameters[key] for key in swept} for run in result.runs])
    curves: dict[str, dict[str, list[tuple[float, ...]]]] = defaultdict(lambda: defaultdict(list))
    for run, x, curve in zip(result.runs, abscissa.places, abscissa.curves, strict=True):
        for name, entry in at_the_end(run).estimates.items():
            if f"log_{name}" not in run.estimates and (name in FOLLOWED or not np.ndim(entry.mean)):
                curves[name][curve].append((x, *_followed(name, entry)))
    if not curves:
        raise Unsuited("this sweep has no estimate that is one number; add one, such as the energy")
    labels = list(dict.fromkeys(abscissa.curves))
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(labels)))
    colours = {
        label: f"C{i}" if len(labels) <= _MOST_LABELS else shades[i]
        for i, label in enumerate(labels)
    }
    # Of many curves, the legend names some along the scale of colours.
    named = {labels[round(i)] for i in np.linspace(0, len(labels) - 1, _MOST_LABELS)}
    figure, axes = panels(len(curves))
    for ax, (name, family) in zip(axes, curves.items(), strict=True):
        for label, rows in family.items():
            text = literal(label) if label in named else None
            _curve(ax, np.array(sorted(rows)), colours[label], text, abscissa.names is None)
        ax.set(xlabel=literal(abscissa.label), ylabel=_label(name))
        _mark(ax, abscissa)
    if len(labels) > 1:
        figure.legend(
            *axes[0].get_legend_handles_labels(), fontsize="small", loc="outside lower center"
        )
        figure.set_figheight(figure.get_figheight() + 0.2 * len(named))
    figure.suptitle(_LEGEND, fontsize="medium")
    return figure


def _curve(ax: Axes, rows: np.ndarray, colour: ColorType, label: str | None, joined: bool) -> None:
    x, mean, error, exact = rows.T
    ax.errorbar(x, mean, error, fmt="o", ms=4, capsize=2, color=colour, label=label)
    ax.plot(x, exact, "_-" if joined else "_", ms=6 if joined else 16, color=colour, linewidth=1)
    if joined and np.isnan(exact).any():
        ax.plot(x, mean, ":", color=colour, linewidth=1)


def _mark(ax: Axes, abscissa: Abscissa) -> None:
    ticks = np.unique(abscissa.places)
    if abscissa.names is not None:
        shown = slice(None, None, -(-len(ticks) // _MOST_TICKS))
        names = [literal(name) for name in abscissa.names[shown]]
        rotation, side = (40, "right") if sum(map(len, names)) > 36 else (0, "center")
        ax.set_xticks(ticks[shown], names, fontsize="small", rotation=rotation, ha=side)
        ax.set_xlim(-0.5, len(ticks) - 0.5)
    elif len(ticks) > 3 and ticks[0] > 0 and np.ptp(np.diff(np.log(ticks))) < 1e-9:
        logarithmic(ax, ticks.tolist())
    elif not (ticks % 1).any():
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))


def profile(result: Result | str | Path) -> Figure:
    """Each mode's occupation beside its exact value, for a few runs along the sweep.

    Args:
        result: A `Result`, or its folder.

    Returns:
        The figure.

    Raises:
        InputError: If some run lacks the Green's function of three modes or more.
    """
    result = as_result(result)
    entries = [at_the_end(run).estimates.get("occupations") for run in result.runs]
    if None in entries or len({len(e.mean) for e in entries}) > 1 or len(entries[0].mean) < 3:
        raise Unsuited("this needs the greens_function of three modes or more, in every run")
    swept = swept_keys(result.config.get("sweep") or {})
    modes = np.arange(len(entries[0].mean))
    figure, (ax,) = panels(1, size=(6.4, 3.8))
    shown = np.unique(np.linspace(0, len(entries) - 1, _MOST_PROFILES).round().astype(int))
    for index, colour in zip(
        shown, colormaps["viridis"](np.linspace(0, 0.85, len(shown))), strict=True
    ):
        entry = entries[index]
        label = caption(result.runs[index], swept)
        ax.errorbar(modes, entry.mean, entry.error, fmt="o", ms=3, color=colour, label=label)
        if entry.exact is not None:
            ax.plot(modes, entry.exact, color=colour, linewidth=1)
    ax.set(xlabel="mode", ylabel="occupation", title=_LEGEND)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if swept:
        figure.legend(fontsize="small", loc="outside right center")
    return figure


def heat_maps(result: Result | str | Path, run: int = -1) -> Figure:
    """The (M, M) Green's functions of a run, over (mean − exact) / error for each entry.

    Args:
        result: A `Result`, or its folder.
        run: Which run of a sweep.

    Returns:
        The figure.

    Raises:
        InputError: If the run estimated no Green's function.

    >>> config = dict(state=dict(type="kitaev", sites=3, pairing=0.7, mu=0.4), samples=1000)
    >>> figure = fq.plots.heat_maps(fq.run(config | {"estimate": "greens_function"}))
    >>> [ax.get_title() for ax in figure.axes[:3]]
    ['Re normal', 'Re anomalous', 'residual / standard error']
    """
    result = as_result(result)
    record = at_the_end(chosen_run(result, run))
    shown: list[tuple[str, Callable[[np.ndarray], np.ndarray], Record]] = []
    for name in (name for name in _MATRICES if name in record.estimates):
        if (
            not np.any(np.nan_to_num((entry := record.estimates[name]).error))
            and name == "anomalous"
        ):
            continue
        shown.append((f"Re {name}", np.real, entry))
        if (np.abs(np.imag(entry.mean if entry.exact is None else entry.exact)) > 1e-9).any():
            shown.append((f"Im {name}", np.imag, entry))
    if not shown:
        raise Unsuited("this run estimated no Green's function; add greens_function to estimate")
    known = shown[0][2].exact is not None
    figure, axes = panels(len(shown) * (1 + known), len(shown), (3.8, 3.1))
    for column, (title, part, entry) in enumerate(shown):
        _heat_map(
            axes[column],
            part(entry.mean),
            title,
            "RdBu_r",
            np.abs(np.nan_to_num(entry.mean)).max() or 1,
        )
        if known:
            distance = part(in_errors(entry.mean, entry.error, entry.exact))
            _heat_map(axes[len(shown) + column], distance, "residual / standard error", "PuOr", 4)
    figure.suptitle(caption(record, record.parameters), fontsize="medium")
    return figure


def _heat_map(ax: Axes, values: np.ndarray, title: str, colours: str, reach: float) -> None:
    # An entry that the settings do not cover is grey, so that it is not taken for 0.
    shades = colormaps[colours].with_extremes(bad="0.6")
    ax.figure.colorbar(ax.imshow(values, cmap=shades, vmin=-reach, vmax=reach), ax=ax)
    ax.set(title=title, xlabel="j", ylabel="i")
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def _followed(name: str, entry: Record) -> list[float]:
    fields = entry.mean, entry.error, entry.exact
    return [np.nan if a is None else np.asarray(a)[FOLLOWED.get(name, ())].real for a in fields]


def _label(name: str) -> str:
    index = ", ".join("M-1" if i else "0" for i in FOLLOWED.get(name, ()))
    return literal(f"{name}[{index}]" if index else name)
