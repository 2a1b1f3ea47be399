"""All that comes before the first measurement: the chemical potential, the field, the warm-up.

The run with the finest time step goes first. Its chains start apart whenever the chemical potential
or the kind of move has changed, and `settled` counts their sweeps since then. `warm_up` counts all
the sweeps, and so numbers their random numbers.
"""

import numpy as np

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import InputError, report_progress
from fermiq_jax.simulate.determinant import filling, warm_up
from fermiq_jax.simulate.determinant.chain import Found
from fermiq_jax.simulate.determinant.decoupling import IMAGINARY, REAL
from fermiq_jax.simulate.determinant.model import Model, Sweeps
from fermiq_jax.simulate.determinant.warm_up import ROUND
from fermiq_jax.simulate.driver import Progress
from fermiq_jax.simulate.jackknife import combined
from fermiq_jax.simulate.workers import Workers

_MOST_ROUNDS_FOR_MU = 40
_MOST_SEARCHES = 8
# Of the filling's sums, from one round of the warm-up to the next.
_KEPT = 0.7
# How far the edges of a gap are sought from its middle, in particles.
_EDGE = 0.3


def warmed(model: Model, progress: Progress, samples: int, workers: Workers) -> Progress:
    """One round of the warm-up, and whatever follows from it."""
    report_progress(f"warming up the chains: {progress.settings['warm_up']} sweeps")
    if not progress.settings["settled"]:
        return _started_apart(model, _with_its_density(model, progress, workers), workers)
    before = progress.chains["fields"][0]
    progress, found = _sweeps(model, progress, workers)
    progress = _recorded(progress, found.slow[:, :ROUND])
    settings, chains = progress.settings, progress.chains
    # The first round still remembers its start, and does not count.
    rounds = settings["settled"] // ROUND - 1
    signs = chains["signs"] + filling.signs(found.sums)
    seen = rounds * ROUND * settings["groups"] * model.estimators.copies
    filling.require_a_sign(signs / rounds, seen, samples, is_final=False)
    recent = combined([_KEPT, 1.0], [progress.sums[0], found.sums])
    progress = progress._replace(
        sums=[recent, *progress.sums[1:]], chains=chains | {"signs": signs}
    )

    old, new = (np.asarray(own)[:, :, : settings["slices"][0]] for own in (before, found.fields))
    slow = warm_up.tamed(chains["slow"], settings["bridge"])
    verdict = warm_up.verdict(slow, warm_up.memory(old, new, model.interacting))
    if remedy := _remedy(model, settings, verdict):
        return _afresh(model, progress, remedy)
    if verdict == "stuck":
        raise warm_up.refusal(settings["settled"], settings["field"])
    if verdict != "warm":
        return progress
    if _seeks_mu(model, settings) and not settings["gap"]:
        shortfall = filling.Shortfall.of(recent, model.particles, model.beta)  # type: ignore[arg-type]
        if not shortfall.is_small:
            return _afresh(model, progress, {})
        progress = _moved(progress, 0, shortfall.step(filling.SMALL_STEP / model.beta))
    return _with_other_steps(model, progress, workers)


def _sweeps(
    model: Model,
    progress: Progress,
    workers: Workers,
    count: int = ROUND,
    tilts: np.ndarray | None = None,
) -> tuple[Progress, Found]:
    """Of the finest run. They tune the bridge link too."""
    first = progress.settings["warm_up"]
    counted = np.full(progress.settings["groups"], count, np.int32)
    progress, found = model.swept(progress, Sweeps(0, first, counted, tilts), workers)
    bridge = warm_up.tuned_bridge(np.asarray(found.slow)[:, count // 2 : count])
    return _with(progress, warm_up=first + count, bridge=bridge), found


def _with(progress: Progress, **settings: object) -> Progress:
    return progress._replace(settings=progress.settings | settings)


def _recorded(progress: Progress, slow: Numbers) -> Progress:
    slow = np.concatenate([progress.chains["slow"], slow], axis=1)
    return _with(progress._replace(chains=progress.chains | {"slow": slow}), settled=slow.shape[1])


def _started_apart(model: Model, progress: Progress, workers: Workers) -> Progress:
    settings = progress.settings
    reach = model.largest_level(settings["mu"][0]) + model.u / 2
    last = 0.5 / model.beta if _has_a_remedy(settings) else None
    for count, tilts in warm_up.tilts(settings["groups"], reach, last):
        progress, _ = _sweeps(
            model, _with(progress, bridge=[[0.0, 0.0]] * 2), workers, count, tilts
        )
    # With those sweeps this is the first round, which no test looks at.
    progress, found = _sweeps(model, progress, workers, ROUND - 3)
    return _recorded(progress, found.slow[:, :ROUND])


def _has_a_remedy(settings: Json) -> bool:
    return bool(settings["lines"]) or settings["field"] != REAL.name


def _remedy(model: Model, settings: Json, verdict: warm_up.Verdict) -> Json | None:
    """The settings of the next thing to try, if any is called for."""
    is_cold = model.beta * model.u > warm_up.NEVER_STICKS
    may_be_trapped = verdict == "warm" and is_cold and warm_up.numbers_are_stiff(settings["bridge"])
    is_needed = may_be_trapped or verdict in ("slow", "stuck")
    if not is_needed or settings["field"] != REAL.name or not model.u * model.beta:
        return None
    if model.structure(settings["mu"][0]).has_no_sign and (settings["lines"] or may_be_trapped):
        return {"field": IMAGINARY.name, "lines": 0}
    return None if settings["lines"] else {"lines": warm_up.line_moves(model.sites)}


def _afresh(model: Model, progress: Progress, changes: Json) -> Progress:
    """With the warm-up to be made again."""
    settings = progress.settings | changes | {"settled": 0}
    chains = progress.chains
    chains = chains | {"slow": chains["slow"][:, :0], "signs": 0 * chains["signs"]}
    return Progress(settings, 0, model.no_sums(settings), chains)


def _seeks_mu(model: Model, settings: Json) -> bool:
    """At half filling on two sublattices a repulsion has its μ by symmetry."""
    is_given = model.particles is None
    return not is_given and model.structure(settings["mu"][0]).relation != "mirrored"


def _moved(progress: Progress, run: int, change: float) -> Progress:
    """The coarser runs follow, until they have had a search of their own."""
    mu = [own + change * (place >= run) for place, own in enumerate(progress.settings["mu"])]
    return _with(progress, mu=mu)


def _with_its_density(model: Model, progress: Progress, workers: Workers) -> Progress:
    """Within a gap every μ gives the same density, and that of the ensemble is in its middle."""
    if not _seeks_mu(model, progress.settings):
        return progress
    assert model.particles is not None
    searches = progress.settings["searches"] + 1
    if searches > _MOST_SEARCHES:
        problem = "the search for the chemical potential of this density does not settle"
        raise InputError(f"{problem}; give mu instead, or lower beta", "density")
    progress = _with(progress, searches=searches, gap=False)
    progress, shortfall = _searched(model, progress, 0, model.particles, workers)
    if not shortfall.is_in_a_gap:
        return progress
    edges = []
    for side in (-_EDGE, _EDGE):
        progress, _ = _searched(model, progress, 0, model.particles + side, workers)
        edges.append(progress.settings["mu"][0])
    return _with(_moved(progress, 0, (edges[0] - edges[1]) / 2), gap=True)


def _searched(
    model: Model, progress: Progress, run: int, particles: float, workers: Workers, first: int = 0
) -> tuple[Progress, filling.Shortfall]:
    """By Newton's steps, none longer than a stride that halves whenever they turn back.

    The number of particles is a staircase in the cold, and the chains lag behind μ, so no interval
    can be trusted to hold the root.
    """
    stride = longest = max(1 / model.beta, model.u / 8, model.hopping / 2)
    last = 0.0
    counted = np.full(progress.settings["groups"], ROUND, np.int32)
    for count in range(_MOST_ROUNDS_FOR_MU):
        if run:
            progress, found = model.swept(
                progress, Sweeps(run, first + count * ROUND, counted), workers
            )
        else:
            progress, found = _sweeps(model, progress, workers)
        shortfall = filling.Shortfall.of(found.sums, particles, model.beta)
        turned = shortfall.missing * last < 0
        stride = max(stride / 2, 0.5 / model.beta) if turned else min(1.2 * stride, longest)
        is_found = shortfall.is_small and (count or run)
        last = shortfall.step(filling.SMALL_STEP / model.beta if is_found else stride)
        progress = _moved(progress, run, last)
        if is_found:
            break
    return progress, shortfall


def _with_other_steps(model: Model, progress: Progress, workers: Workers) -> Progress:
    """Their fields start from the warm ones, by a majority over the slices that they span."""
    settings = progress.settings
    slices = settings["slices"]
    fields = list(progress.chains["fields"])
    for run, count in list(enumerate(slices))[1:]:
        edges = np.linspace(0, slices[0], count + 1)[:-1].astype(int)
        warm = fields[0][:, :, : slices[0]].astype(int)
        votes = 2 * np.add.reduceat(warm, edges, axis=2) + warm[:, :, edges]
        fields[run] = fields[0].copy()
        fields[run][:, :, :count] = np.sign(votes)
    chains = progress.chains | {"fields": fields, "slow": progress.chains["slow"][:, :0]}
    progress = progress._replace(chains=chains)
    counted = np.full(settings["groups"], ROUND, np.int32)
    # In the cold a step moves the levels by more than the temperature, so its chains must resettle.
    is_cold = _has_a_remedy(settings)
    sweeps = settings["settled"] // (1 if is_cold else 4)
    for run in range(1, len(slices)):
        for first in range(0, sweeps, ROUND):
            progress, _ = model.swept(progress, Sweeps(run, first, counted), workers)
        if is_cold and _seeks_mu(model, settings) and not settings["gap"]:
            # Far from the numbers of the sweeps that will be measured.
            progress, _ = _searched(model, progress, run, model.particles, workers, 2**30)  # type: ignore[arg-type]
    return _with(progress._replace(sums=model.no_sums(settings)), is_warm=True)
