"""Derivatives of the means in β and in the couplings, from the fields that the chains sample.

At a fixed field both the weight w and the value O are smooth functions of the parameters, so

    ∂⟨O⟩ = ⟨∂O⟩ + Cov(O, ∂ ln w).

Both terms come from the same fields, and their poles at the zeros of w cancel. In reverse mode O is
one number, the means contracted with their cotangents, so every parameter costs the same.

Where U = 0 the field is not coupled, and λ ∝ √U has no slope. Such a site is given a tiny U, and
each field is paired with the one that is opposite there, which cancels the terms odd in λ.

The trial determinant of a projection is held fixed, as the ground state does not depend on it.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from fermiq_jax.common.arrays import Numbers, in_precision, on_host, total
from fermiq_jax.kernels.tile import tile_of_one
from fermiq_jax.kernels.tiling import Tiling, native_build
from fermiq_jax.measurements.couplings import Couplings
from fermiq_jax.simulate.determinant.chain import (
    ROUND_SWEEPS,
    Found,
    Group,
    Round,
    Signs,
    sums_at,
    walk,
)
from fermiq_jax.simulate.determinant.decoupling import DECOUPLINGS, Decoupling
from fermiq_jax.simulate.determinant.flip_link import flip_link, with_a_flip
from fermiq_jax.simulate.determinant.method import Determinant
from fermiq_jax.simulate.determinant.metropolis import bridge_link
from fermiq_jax.simulate.determinant.model import Sweeps
from fermiq_jax.simulate.determinant.products import PRODUCTS, Factored, Orbitals, Product
from fermiq_jax.simulate.determinant.record import Progress
from fermiq_jax.simulate.determinant.slices import Slices, at_potential, traced_slices
from fermiq_jax.simulate.determinant.sweep import Chain, Cuts, Sweeper
from fermiq_jax.simulate.determinant.trial import Trial
from fermiq_jax.simulate.jackknife import Jackknife, Sums, combined
from fermiq_jax.simulate.workers import Workers


class Pulled(eqx.Module):
    """A round, the couplings to vary, and each mean's cotangent. The `sweeper` is differentiated.

    `partners` are the signs that turn a field into those that are measured in its place.
    """

    round: Round
    couplings: Couplings
    cotangents: PyTree
    partners: Float[Numbers, "partners sites"]
    trial: Trial | None
    decoupling: Decoupling = eqx.field(static=True)
    sweeper: Sweeper = eqx.field(static=True)


class Slopes(NamedTuple):
    """w O, and the gradients of w and of w O."""

    value: Numbers
    of_weight: Couplings
    of_value: Couplings


def gradient(
    method: Determinant,
    progress: Progress,
    couplings: Couplings,
    cotangents: dict[str, np.ndarray],
    workers: Workers,
) -> tuple[Couplings, np.ndarray]:
    """The cotangents of the couplings and of the number of particles, from as many further sweeps.

    `couplings` are the method's own, but complex if the user's were.
    """
    settings, tuning = progress.settings, progress.tuning
    weights = method.weights(progress)
    pulled, of_particles = _pulled_back(method, progress, cotangents)
    model, decoupling = method.model, DECOUPLINGS[tuning.field]
    is_free = np.asarray(couplings.strengths) == 0
    # Its bias and the rounding that it lets in are then both small.
    tiny = np.finfo(settings.precision).eps ** (1 / 3) * (model.hopping or 1)
    couplings = dataclasses.replace(couplings, strengths=couplings.strengths + tiny * is_free)
    opposite = np.where(np.isin(np.arange(model.sites), couplings.pairs[is_free, 0] // 2), -1.0, 1)
    partners = np.stack([np.ones(model.sites), opposite])[: 1 + is_free.any()]
    every = (model.cuts(settings, tuning, run) for run in range(len(weights)))
    longest = max(int(np.diff(cuts.edges[:: int(cuts.each)]).max()) for cuts in every) + 1
    # The native kernels' drift does not vouch for composed products.
    product = Factored if native_build() else PRODUCTS[tuning.products]
    product = Orbitals if model.electrons else product
    couplings = dataclasses.replace(couplings, beta=np.array(model.length(settings)))
    trial = model.structure(tuning.mu[0]).trial
    sweeper = Sweeper(Tiling(workers.platform, 1), product, tuning.blocks, longest)
    # Reverse mode keeps two matrices for each slice, spin and direction, and their cotangents.
    kept = 12 * len(partners) * longest * tuning.blocks * method.measurements.copies * settings.pool
    working = model.working_bytes(settings, tuning) + 16 * kept * model.sites**2
    chains = settings.chains
    samples = -(-progress.done // method.measurements.copies)
    size = chains * ROUND_SWEEPS
    varied = [at_potential(couplings, mu) for mu in tuning.mu]
    sums: dict[int, Sums] = {}
    for done in range(0, samples, size):
        first = tuning.warm_up + (samples + size + done) // chains
        rounds = []
        for sweeps in Sweeps.of_each_run(settings, first, done, samples)[: len(weights)]:
            run = sweeps.run
            own = model.round(settings, tuning, run, first, sweeps.counted.max())
            shared = Pulled(own, varied[run], pulled[run], partners, trial, decoupling, sweeper)
            rounds.append((sweeps, _advance, shared))
        for run, (fields, found) in enumerate(model.walked(progress, rounds, workers, working)):
            progress = progress.with_fields(run, fields)
            sums[run] = sums[run].plus(found.sums) if done else found.sums
    slopes = [Jackknife.of(_covariance, [own], [1.0]).propagated()[0] for own in sums.values()]
    return combined([1.0] * len(slopes), slopes), of_particles


def _covariance(mean: Slopes) -> Couplings:
    return combined([1.0, -mean.value], [mean.of_value, mean.of_weight])


def _pulled_back(
    method: Determinant, progress: Progress, cotangents: dict[str, np.ndarray]
) -> tuple[list[PyTree], np.ndarray]:
    """From the cotangents of the entries to those of each run's means."""
    weights = method.weights(progress)
    means = [run.mean() for run in method.with_potentials(progress).sums[: len(weights)]]
    centre = combined(weights, means)

    def contracted(means: list[PyTree], particles: Array) -> Array:
        terms = []
        for name, measurement in method.measurements.named.items():
            fitted = method.fitted(name, measurement, centre)
            found = combined(
                weights, [method.entries(name, fitted, own, particles) for own in means]
            )
            terms += [(cotangents[entry] * value).sum().real for entry, value in found.items()]
        return total(terms)

    with on_host():
        slopes = jax.grad(contracted, (0, 1))(means, method.model.particles or 0.0)
    of_means, of_particles = jax.tree.map(np.asarray, slopes)
    return [{kind: own[kind] for kind in own if kind != "mu"} for own in of_means], of_particles


def _advance(shared: Pulled, fields: Signs, group: Group) -> tuple[Signs, Found]:
    own = shared.round

    def slices_of(couplings: Couplings) -> Slices:
        step = jnp.asarray(couplings.beta) / own.cuts.edges[-1]
        return traced_slices(couplings, step, shared.decoupling, own.slices.isotropic)

    # The exponentials are differentiated once in a round, and not at every sweep.
    slices, to_couplings = jax.vjp(slices_of, in_precision(shared.couplings))

    def measure(key: PRNGKeyArray, chains: Chain, cuts: Cuts, _: None) -> Sums:
        fields = chains.fields
        middle = cuts.blocks // 2
        place = cuts.of_block(middle)[0] - 1
        if shared.trial is not None:
            keys = jax.random.split(key, len(fields))
            fields = jax.vmap(with_a_flip, (0, 0, None))(keys, fields, place)

        def links(greens: Array) -> Array:
            if shared.trial is None:
                return jax.vmap(functools.partial(bridge_link, own.bridge))(chains.greens)
            turned = functools.partial(
                own.slices.next_to_the_field, tile_of_one(shared.sweeper.tiling)
            )
            held = jax.vmap(turned)(lax.stop_gradient(greens)[:, middle - 1, : own.slices.spins])
            return jax.vmap(functools.partial(flip_link, own.slices))(held, fields[:, place])

        def sums(slices: Slices, couplings: Couplings) -> Array:
            slices = dataclasses.replace(slices, trial=shared.trial)
            greens, ratios = shared.sweeper.each(
                functools.partial(_at_partners, shared, slices, cuts), fields
            )
            ends = jnp.arange(ratios.shape[1]) % shared.sweeper.room + 1
            inside = (cuts.margin <= ends) & (ends <= cuts.blocks - cuts.margin)
            weights = jnp.where(inside, ratios, 0) / links(greens)[:, None] / inside.sum()
            found = sums_at(own, jax.vmap(jax.vmap(slices.point))(greens), weights, couplings)
            values = {kind: own.measurements.condensed(v) for kind, v in found.values.items()}
            cotangents = {k: {n: shared.cotangents[k][n] for n in v} for k, v in values.items()}
            products = jax.tree.map(lambda c, v: (c * v).sum().real, cotangents, values)
            return jnp.stack([found.weight, total(jax.tree.leaves(products))])

        (weight, value), pull_back = jax.vjp(sums, slices, shared.couplings)
        return Sums(weight, (value, lax.map(pull_back, jnp.eye(2))))

    fields, found = walk(own, fields, group, lambda key, seen: None, measure)
    value, (of_slices, direct) = found.sums.values
    both = jax.tree.map(jnp.add, lax.map(lambda c: to_couplings(c)[0], of_slices), direct)
    of_weight, of_value = (jax.tree.map(lambda a, row=row: a[row], both) for row in range(2))
    return fields, found._replace(
        sums=found.sums._replace(values=Slopes(value, of_weight, of_value))
    )


def _at_partners(
    shared: Pulled, slices: Slices, cuts: Cuts, fields: Array
) -> tuple[Inexact[Array, "points 2 sites sites"], Inexact[Array, "points"]]:
    """G after each block of each partner, and its weight over the size of the drawn one."""
    greens, logs = shared.sweeper.each(
        lambda own: _at_field(shared, slices, cuts, own * fields), shared.partners
    )
    ratios = jnp.exp(logs[:, 0] - lax.stop_gradient(logs[:, 0].real.mean())) * logs[:, 1]
    return greens.reshape(-1, *greens.shape[2:]), ratios.repeat(greens.shape[1])


def _at_field(
    shared: Pulled, slices: Slices, cuts: Cuts, fields: Array
) -> tuple[Inexact[Array, "blocks 2 sites sites"], Inexact[Array, "2"]]:
    """G after each block; and the weight, as an exponent and a phase."""
    sweeper = shared.sweeper
    first, last = cuts.of_block(jnp.arange(sweeper.room))
    forwards = jnp.stack([first, jnp.ones_like(first), last - first], axis=1)
    backwards = jnp.stack([last - 1, -jnp.ones_like(first), last - first], axis=1)

    def earlier(later: Product, span: Array) -> tuple[Product, Product]:
        return sweeper.extended(slices, later, fields, span), later

    def extend(left: Product, block: PyTree) -> PyTree:
        longer = sweeper.extended(slices, left, fields, block[0])
        return longer, sweeper.each(sweeper.product.closed, longer, block[1])

    rights = lax.scan(earlier, sweeper.identity(slices), backwards, reverse=True)[1]
    greens, logs, phases = lax.scan(extend, sweeper.identity(slices), (forwards, rights))[1]
    exponents = slices.offsets
    if sweeper.product is Factored:
        exponents -= (slices.couplings - slices.couplings.real).sum(axis=0)
    log = logs[-1].sum() - (jnp.arange(len(fields)) < cuts.edges[-1]) @ fields @ exponents
    return greens, jnp.stack([log, phases[-1].prod()])
