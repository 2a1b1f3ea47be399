"""The tables that the commands print."""

from collections.abc import Sequence

from fermiq_jax.common.text import columns, fitted, wrapped
from fermiq_jax.config.plan import Plan
from fermiq_jax.engine.estimate import with_error
from fermiq_jax.runs.hardware.machine import in_bytes
from fermiq_jax.runs.preflight import Placement
from fermiq_jax.store.result_file import Record, Result
from fermiq_jax.store.result_views import estimates_table, parameter_text


def result_table(result: Result) -> str:
    """What `fermiq run` prints."""
    spent = [sum(run.seconds[part] for run in result.runs) for part in ("compile", "sample")]
    place = "{devices} x {platform}, {precision}".format_map(result.environment)
    times = f"Compiled in {spent[0]:.1f} s, sampled in {spent[1]:.2f} s ({place})."
    known = any(e.exact is not None for run in result.runs for e in run.estimates.values())
    sectors = {str(run.parameters.get("electrons")) for run in result.runs} - {"None"}
    notes = [wrapped(f"The Slater space has electrons {' or '.join(sorted(sectors))}.")] * bool(
        sectors
    )
    notes += ["Distances are in standard errors."] * known + [times]
    return "\n".join([estimates_table(result), _calibration_table(result.runs[-1]), *notes])


def _calibration_table(run: Record) -> str:
    if (found := run.get("calibration")) is None:
        return ""
    rows = [["order", "signal left by noise", ""]]
    orders = zip(found.ratios, found.ratio_errors, found.recoverable, strict=True)
    for order, (ratio, error, kept) in enumerate(orders, 1):
        rows.append([str(order), with_error(ratio, error), "cannot be recovered" * (not kept)])
    return f"\n{columns(rows)}\n"


def plan_table(plan: Plan, placements: Sequence[Placement]) -> str:
    """What `fermiq check` prints."""
    names = list({name: None for run in plan.runs for name in run.parameters})
    rows = [[*names, "run", "draws", "memory", "disk", "methods"]]
    swept = {name: [run.parameters.get(name) for run in plan.runs] for name in names}
    for number, (run, (_, *sizes, _)) in enumerate(zip(plan.runs, placements, strict=True)):
        values = (parameter_text(run.parameters.get(name, ""), swept[name]) for name in names)
        rows.append([*values, str(number), f"{run.draws:,}", *map(in_bytes, sizes), run.methods])
    hardware = placements[0].hardware
    disk = in_bytes(sum(place.disk for place in placements))
    place = f"{hardware.mesh.size} x {hardware.platform}, {hardware.precision}"
    verdict = f"The config is valid: {len(plan.runs)} run(s) on {place}, and {disk} of disk."
    return f"{fitted(rows, len(names), 1)}\n\n{wrapped(verdict)}"
