"""The commands that stand before and after a device."""

import os
import re
from pathlib import Path
from typing import Annotated

import typer

from fermiq_jax.cli import process
from fermiq_jax.common import limits
from fermiq_jax.common.text import printable
from fermiq_jax.errors import InputError, warn


@process.with_exit_status
def design(
    modes: Annotated[int, typer.Argument(min=1, help="The number of qubits.")],
    settings: Annotated[int, typer.Option(min=1, help="How many random rotations.")],
    out: Annotated[str, typer.Option(metavar="DIR", help="A folder for the design.")],
    ensemble: Annotated[
        str, typer.Option(help="permutations, haar, orbitals (one species) or spin-orbitals (two).")
    ] = "permutations",
    seed: Annotated[int, typer.Option(min=0, max=2**64 - 1, help="The same gives the same.")] = 0,
) -> None:
    """Write DIR/design.npz, and a circuit for each setting in DIR/circuits."""
    process.start_jax()
    import jax
    import numpy as np

    from fermiq_jax import experiment, save_design

    limits.require(settings, limits.CIRCUITS, "--settings")
    key = jax.numpy.asarray(np.array(divmod(seed, 2**32), np.uint32))
    save_design(out, experiment.design(key, modes, settings, ensemble.lower()))
    print(printable(f"Wrote {settings:,} circuits on {modes} qubits to {Path(out, 'circuits')}"))


@process.with_exit_status
def collect(
    folder: Annotated[str, typer.Argument(metavar="DIR", help="The folder of the design.")],
    counts: Annotated[str, typer.Argument(metavar="COUNTS.json", help="A list, in order.")],
    first_qubit: Annotated[
        str,
        typer.Option(metavar="left|right", help="Qiskit's is right; Cirq's and Braket's, left."),
    ],
    out: Annotated[str, typer.Option(metavar="FILE", help="The records to write, as .npz.")],
    electrons: Annotated[
        str | None,
        typer.Option(metavar="N|UP,DOWN", help="For orbital rotations. By default the commonest."),
    ] = None,
) -> None:
    """Join a design with the counts of its circuits."""
    if os.path.lexists(path := Path(out).expanduser()):
        raise InputError(f"{out} exists; name another file")
    numbers = None if electrons is None else re.findall(r"[^\s,\[\]()]+", electrons)
    if not all(re.fullmatch("[0-9]{1,4}", number) for number in numbers or ()):
        raise InputError("--electrons takes one number, or two such as 3,2")
    process.start_jax()
    from fermiq_jax import open_design, save_records
    from fermiq_jax.common.arrays import on_host
    from fermiq_jax.experiment.device.counts import read_counts

    planned = open_design(folder)
    found = read_counts(counts)
    try:
        with on_host():
            records = planned.records(found, first_qubit.lower(), numbers and [*map(int, numbers)])
    except InputError as error:
        raise InputError(f"{counts}: {error}" if error.key == ("counts",) else str(error)) from None
    if idle := sum(not any((entry or {}).values()) for entry in found if len(planned) > 1):
        warn(f"{idle:,} of the {len(planned):,} circuits have no shots, and are left out")
    path.parent.mkdir(parents=True, exist_ok=True)
    save_records(path, records)
    print(printable(f"Wrote {len(records):,} shots of {records.settings:,} settings to {out}"))
