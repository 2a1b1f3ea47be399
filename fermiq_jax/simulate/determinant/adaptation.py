"""All that comes before the first measurement: the chemical potential, the field, the warm-up.

The run with the finest time step goes first. Its chains start apart whenever the chemical potential
or the kind of move has changed.
"""

import dataclasses

import numpy as np

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, report_progress
from fermiq_jax.simulate.determinant import filling, warm_up
from fermiq_jax.simulate.determinant.chain import Found
from fermiq_jax.simulate.determinant.decoupling import IMAGINARY, REAL
from fermiq_jax.simulate.determinant.model import Model, Sweeps, fields_on_host
from fermiq_jax.simulate.determinant.record import Progress, Tuning
from fermiq_jax.simulate.determinant.warm_up import ROUND
from fermiq_jax.simulate.jackknife import combined
from fermiq_jax.simulate.workers import Workers

_MOST_ROUNDS_FOR_MU = 40
_MOST_SEARCHES = 8
# Of the filling's sums, from one round of the warm-up to the next.
_KEPT = 0.7
# How far the edges of a gap are sought from its middle, in particles.
_EDGE = 0.3
# Of |U| / t. On a square lattice the real field moves at 4, and sticks at 8.
_PINNING = 6
_QUIET_WITH_THE_REAL_FIELD = {"energy", "double_occupancy", "singles", "density", filling.FILLING}


def warmed(model: Model, progress: Progress, samples: int, workers: Workers) -> Progress:
    """One round of the warm-up, and whatever follows from it."""
    report_progress(f"warming up the chains: {progress.tuning.warm_up} sweeps")
    if progress.tuning.owed:
        return _warmed_again(model, progress, workers)
    if not progress.tuning.settled:
        return _started_apart(model, _with_its_density(model, progress, workers), workers)
    before = fields_on_host(progress, 0)
    progress, found = _sweeps(model, progress, workers)
    progress = _recorded(progress, found.slow[:, :ROUND])
    settings, tuning, _, _, chains = progress
    # The first round still remembers its start, and does not count.
    rounds = tuning.settled // ROUND - 1
    signs = chains.signs + filling.signs(found.sums)
    seen = rounds * ROUND * settings.chains * model.measurements.copies
    filling.require_a_sign(signs / rounds, seen, samples, is_final=False)
    recent = combined([_KEPT, 1.0], [progress.sums[0], found.sums])
    progress = progress._replace(
        sums=[recent, *progress.sums[1:]], chains=chains._replace(signs=signs)
    )

    old, new = (own[:, :, : settings.slices[0]] for own in (before, fields_on_host(progress, 0)))
    slow = warm_up.tamed(chains.slow, tuning.bridge)
    verdict = warm_up.verdict(slow, warm_up.memory(old, new, model.interacting))
    if remedy := _remedy(model, progress, verdict):
        return _afresh(model, remedy)
    if verdict == "stuck":
        raise warm_up.refusal(tuning.settled, tuning.field)
    if verdict != "warm":
        return progress
    if _seeks_mu(model, tuning) and not tuning.gap:
        shortfall = filling.Shortfall.of(recent, model.particles, model.beta)  # type: ignore[arg-type]
        if not shortfall.is_small:
            return _afresh(model, progress)
        progress = _moved(progress, 0, shortfall.step(filling.SMALL_STEP / model.beta))
    return _with_other_steps(model, progress, workers)


def _warmed_again(model: Model, progress: Progress, workers: Workers) -> Progress:
    """The chains come from a nearby model."""
    if _seeks_mu(model, progress.tuning):
        progress, shortfall = _searched(model, progress, 0, model.particles, workers)  # type: ignore[arg-type]
        if shortfall.is_in_a_gap or not shortfall.is_small:
            return _afresh(model, _with(progress, owed=0))
    for _ in range(0, progress.tuning.owed, ROUND):
        progress, _ = _sweeps(model, progress, workers)
    return _with_other_steps(model, progress, workers)


def _sweeps(
    model: Model,
    progress: Progress,
    workers: Workers,
    count: int = ROUND,
    tilts: np.ndarray | None = None,
) -> tuple[Progress, Found]:
    """Of the finest run. They tune the bridge link too."""
    first = progress.tuning.warm_up
    counted = np.full(progress.settings.chains, count, np.int32)
    progress, (found,) = model.swept(progress, workers, Sweeps(0, first, counted, tilts))
    bridge = warm_up.tuned_bridge(np.asarray(found.slow)[:, count // 2 : count])
    return _with(progress, warm_up=first + count, bridge=bridge), found


def _with(progress: Progress, **tuning: Unchecked) -> Progress:
    return progress._replace(tuning=dataclasses.replace(progress.tuning, **tuning))


def _recorded(progress: Progress, slow: Numbers) -> Progress:
    slow = np.concatenate([progress.chains.slow, slow], axis=1)
    return _with(
        progress._replace(chains=progress.chains._replace(slow=slow)), settled=slow.shape[1]
    )


def _started_apart(model: Model, progress: Progress, workers: Workers) -> Progress:
    settings, tuning = progress.settings, progress.tuning
    reach = model.largest_level(tuning.mu[0]) + model.u / 2
    last = 0.5 / model.beta if _has_a_remedy(tuning) else None
    # With fixed numbers of particles a potential does nothing.
    for count, tilts in [] if model.electrons else warm_up.tilts(settings.chains, reach, last):
        unlinked = _with(progress, bridge=[[0.0, 0.0]] * 2)
        progress, _ = _sweeps(model, unlinked, workers, count, tilts)
    # With those sweeps this is the first round, which no test looks at.
    progress, found = _sweeps(model, progress, workers, ROUND - 3)
    return _recorded(progress, found.slow[:, :ROUND])


def _has_a_remedy(tuning: Tuning) -> bool:
    return bool(tuning.lines) or tuning.field != REAL.name


def _remedy(model: Model, progress: Progress, verdict: warm_up.Verdict) -> Progress | None:
    """With the next thing to try, if any is called for."""
    tuning = progress.tuning
    is_cold = not model.electrons and model.beta * model.u > warm_up.NEVER_STICKS
    may_be_trapped = verdict == "warm" and is_cold and warm_up.numbers_are_stiff(tuning.bridge)
    is_needed = may_be_trapped or verdict in ("slow", "stuck")
    if not is_needed or tuning.field != REAL.name or not (model.u and model.beta):
        return None
    if model.structure(tuning.mu[0]).has_no_sign:
        if model.takes_snapshots:
            is_due = verdict == "stuck" and tuning.lines
        elif model.electrons:
            # In a projection a line is too long to be turned often.
            if verdict == "slow" and _is_worth_the_wait(model, tuning):
                return None
            is_due = True
        else:
            is_due = tuning.lines or may_be_trapped
        if is_due:
            return _with(progress, field=IMAGINARY.name, lines=0)
    if tuning.lines:
        return None
    # No drift shows the rounding of a proposed field's weight, which float32 cannot compose.
    products = "factored" if progress.settings.precision == "float32" else tuning.products
    return _with(progress, lines=warm_up.line_moves(model.sites), products=products)


def _is_worth_the_wait(model: Model, tuning: Tuning) -> bool:
    """Where no moment is pinned, and only values that the real field makes quiet are wanted."""
    is_local = {*model.measurements.named} <= _QUIET_WITH_THE_REAL_FIELD
    return (
        is_local
        and model.u <= _PINNING * model.hopping
        and tuning.settled < warm_up.MOST_SWEEPS // 2
    )


def _afresh(model: Model, progress: Progress) -> Progress:
    """With the warm-up to be made again."""
    settings, tuning, _, _, chains = _with(progress, settled=0)
    chains = chains._replace(slow=chains.slow[:, :0], signs=0 * chains.signs)
    return Progress(settings, tuning, 0, model.no_sums(settings, tuning), chains)


def _seeks_mu(model: Model, tuning: Tuning) -> bool:
    """At half filling on two sublattices a repulsion has its μ by symmetry."""
    is_given = model.particles is None
    return not is_given and model.structure(tuning.mu[0]).relation != "mirrored"


def _moved(progress: Progress, run: int, change: float) -> Progress:
    """The coarser runs follow, until they have had a search of their own."""
    mu = [own + change * (place >= run) for place, own in enumerate(progress.tuning.mu)]
    return _with(progress, mu=mu)


def _with_its_density(model: Model, progress: Progress, workers: Workers) -> Progress:
    """Within a gap every μ gives the same density, and that of the ensemble is in its middle."""
    if not _seeks_mu(model, progress.tuning):
        return progress
    assert model.particles is not None
    searches = progress.tuning.searches + 1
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
        edges.append(progress.tuning.mu[0])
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
    counted = np.full(progress.settings.chains, ROUND, np.int32)
    for count in range(_MOST_ROUNDS_FOR_MU):
        if run:
            sweeps = Sweeps(run, first + count * ROUND, counted)
            progress, (found,) = model.swept(progress, workers, sweeps)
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
    settings, tuning = progress.settings, progress.tuning
    slices = settings.slices
    fields = [*progress.chains.fields]
    finest = fields_on_host(progress, 0)
    warm = finest[:, :, : slices[0]]
    for run, count in list(enumerate(slices))[1:]:
        edges = np.linspace(0, slices[0], count + 1)[:-1].astype(int)
        votes = 2 * np.add.reduceat(warm, edges, axis=2, dtype=np.int16) + warm[:, :, edges]
        fields[run] = own = finest.copy()
        own[:, :, :count] = np.sign(votes)
    chains = progress.chains._replace(fields=fields, slow=progress.chains.slow[:, :0])
    progress = progress._replace(chains=chains)
    counted = np.full(settings.chains, ROUND, np.int32)
    # In the cold a step moves the levels by more than the temperature, so its chains must resettle.
    is_cold = _has_a_remedy(tuning)
    sweeps = tuning.settled // (1 if is_cold else 4)
    coarser = range(1, len(slices))
    are_searched = is_cold and _seeks_mu(model, tuning) and not tuning.gap
    # Each search starts from the μ of the run before, so those runs take turns.
    for runs in [[run] for run in coarser] if are_searched else [[*coarser]]:
        for first in range(0, sweeps, ROUND):
            progress, _ = model.swept(progress, workers, *(Sweeps(r, first, counted) for r in runs))
        if are_searched:
            # Far from the numbers of the sweeps that will be measured.
            progress, _ = _searched(model, progress, runs[0], model.particles, workers, 2**30)  # type: ignore[arg-type]
    return _with(progress._replace(sums=model.no_sums(settings, tuning)), is_warm=True)
