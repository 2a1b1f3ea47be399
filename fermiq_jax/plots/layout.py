"""What the pictures share."""

import io
from collections.abc import Iterable, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fermiq_jax.errors import InputError
from fermiq_jax.store.result_file import Record, Result
from fermiq_jax.store.result_views import at_time, parameter_text

_MOST_LOG_TICKS = 5


class Unsuited(InputError):
    """The run has nothing that this picture could show."""


class Picture(Figure):
    """A notebook shows it, even where pyplot has not been loaded."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=100)
        return image.getvalue()


def panels(
    count: int, across: int = 3, size: tuple[float, float] = (4.2, 3.2)
) -> tuple[Figure, list[Axes]]:
    """A figure with so many axes, in rows."""
    columns = 2 if (count, across) == (4, 3) else min(count, across)
    rows = -(-count // columns)
    figure = Picture((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def chosen_run(result: Result, run: int) -> Record:
    """One run of a sweep, by its checked number."""
    if not -len(result.runs) <= run < len(result.runs):
        raise InputError(f"there is no run {run}; choose from 0 to {len(result.runs) - 1}", "run")
    return result.runs[run]


def at_the_end(run: Record) -> Record:
    """A run with `times`, as one at the last of them."""
    if "times" not in run:
        return run
    last = Record({name: at_time(entry, -1) for name, entry in run.estimates.items()})
    parameters = Record(run.parameters | {"time": float(run.times[-1])})
    return Record(run | {"estimates": last, "parameters": parameters})


def literal(text: str) -> str:
    """The user's text, which Matplotlib must not read as mathematics."""
    return "".join(c if c.isprintable() else "?" for c in text).replace("$", r"\$")


def caption(run: Record, names: Iterable[str]) -> str:
    """These parameters of a run, with their values."""
    return literal(", ".join(f"{name} = {parameter_text(run.parameters[name])}" for name in names))


def logarithmic(ax: Axes, places: Sequence[float]) -> None:
    """Plain numbers at a few of the places. Over a short range Matplotlib's own labels overlap."""
    ax.set_xscale("log")
    shown = places[:: -(-len(places) // _MOST_LOG_TICKS)]
    ax.set_xticks(shown, [f"{place:.4g}" for place in shown])
    ax.set_xticks([], minor=True)
