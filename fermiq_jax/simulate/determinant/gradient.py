"""Derivatives of thermal means in β and in the couplings, from the fields that the chains sample.

At a fixed field both the weight w and the value O are smooth functions of the parameters, so

    ∂⟨O⟩ = ⟨∂O⟩ + Cov(O, ∂ ln w).

Both terms come from the same fields, and their poles at the zeros of w cancel. In reverse mode O is
one number, the means contracted with their cotangents, so every parameter costs the same.

Where U = 0 the field is not coupled, and λ ∝ √U has no slope. Such a site is given a tiny U, and
each field is paired with the one that is opposite there, which cancels the terms odd in λ.
"""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Inexact, PyTree

from fermiq_jax.common.arrays import Numbers, in_precision, on_host, total
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.determinant import time_step
from fermiq_jax.simulate.determinant.chain import Found, Group, Round, sums_at, walk
from fermiq_jax.simulate.determinant.decoupling import DECOUPLINGS, Decoupling
from fermiq_jax.simulate.determinant.factored import Factors, green
from fermiq_jax.simulate.determinant.method import Determinant
from fermiq_jax.simulate.determinant.slices import Slices, at_potential, traced_slices
from fermiq_jax.simulate.determinant.sweep import (
    Chain,
    Seen,
    block_edges,
    bridge_link,
    propagated,
    stack_of_rights,
)
from fermiq_jax.simulate.driver import Progress, counts_in_round
from fermiq_jax.simulate.jackknife import Jackknife, Sums, combined
from fermiq_jax.simulate.workers import Workers


class Pulled(eqx.Module):
    """A round, the couplings to vary, and each mean's cotangent. No block is over `longest`.

    `twins` are the signs that turn a field into those that are measured in its place.
    """

    round: Round
    couplings: Couplings
    cotangents: PyTree
    twins: Float[Numbers, "twins sites"]
    decoupling: Decoupling = eqx.field(static=True)
    longest: int = eqx.field(static=True)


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
    settings = progress.settings
    weights = method.weights(settings)
    pulled, of_particles = _pulled_back(method, progress, cotangents)
    model, decoupling = method.model, DECOUPLINGS[settings["field"]]
    is_free = np.asarray(couplings.strengths) == 0
    # Its bias and the rounding that it lets in are then both small.
    tiny = np.finfo(settings["precision"]).eps ** (1 / 3) * (model.hopping or 1)
    couplings = dataclasses.replace(couplings, strengths=couplings.strengths + tiny * is_free)
    opposite = np.where(np.isin(np.arange(model.sites), couplings.pairs[is_free, 0] // 2), -1.0, 1)
    twins = np.stack([np.ones(model.sites), opposite])[: 1 + is_free.any()]
    longest = -(-max(settings["slices"]) // settings["blocks"]) + 1
    groups = settings["groups"]
    samples = -(-progress.done // method.estimators.copies)
    size = groups * time_step.SWEEPS[0]
    slopes = []
    for run in range(len(weights)):
        fields = progress.chains["fields"][run]
        varied = at_potential(couplings, settings["mu"][run])
        sums = None
        for done in range(0, samples, size):
            counted = counts_in_round(done, samples, groups, time_step.SWEEPS[0])
            counted = -(-counted * time_step.SWEEPS[run] // time_step.SWEEPS[0])
            first = settings["warm_up"] + (samples + size + done) // groups
            own = model.round(settings, run, first, counted.max())
            shared = Pulled(own, varied, pulled[run], twins, decoupling, longest)
            found = model.walked(_advance, shared, fields, counted, workers)
            fields = found.fields
            sums = found.sums if sums is None else sums.plus(found.sums)
        assert sums is not None
        slopes.append(Jackknife.of(_covariance, [sums], [1.0]).propagated()[0])
    return combined([1.0] * len(slopes), slopes), of_particles


def _covariance(mean: Slopes) -> Couplings:
    return combined([1.0, -mean.value], [mean.of_value, mean.of_weight])


def _pulled_back(
    method: Determinant, progress: Progress, cotangents: dict[str, np.ndarray]
) -> tuple[list[PyTree], np.ndarray]:
    """From the cotangents of the entries to those of each run's means."""
    weights = method.weights(progress.settings)
    means = [run.mean() for run in method.with_potentials(progress).sums[: len(weights)]]
    centre = combined(weights, means)

    def contracted(means: list[PyTree], particles: Array) -> Array:
        terms = []
        for name, estimator in method.estimators.named.items():
            fitted = method.fitted(name, estimator, centre)
            found = combined(
                weights, [method.entries(name, fitted, own, particles) for own in means]
            )
            terms += [(cotangents[entry] * value).sum().real for entry, value in found.items()]
        return total(terms)

    with on_host():
        slopes = jax.grad(contracted, (0, 1))(means, method.model.particles or 0.0)
    of_means, of_particles = jax.tree.map(np.asarray, slopes)
    return [{kind: own[kind] for kind in own if kind != "mu"} for own in of_means], of_particles


def _advance(shared: Pulled, group: Group) -> Found:
    own = shared.round

    def slices_of(couplings: Couplings) -> Slices:
        step = jnp.asarray(couplings.beta) / own.edges[-1]
        return traced_slices(couplings, step, shared.decoupling, own.slices.isotropic)

    # The exponentials are differentiated once in a round, and not at every sweep.
    slices, to_couplings = jax.vjp(slices_of, in_precision(shared.couplings))

    def measure(chains: Chain, seen: Seen) -> Sums:
        link = jax.vmap(functools.partial(bridge_link, own.bridge))(seen.greens[:, -1])

        def sums(slices: Slices, couplings: Couplings) -> Array:
            greens, ratios = lax.map(lambda c: _at_twins(shared, slices, *c), chains[:2])
            weights = ratios / link[:, None]
            found = sums_at(own, jax.vmap(jax.vmap(slices.point))(greens), weights, couplings)
            values = {kind: own.estimators.condensed(v) for kind, v in found.values.items()}
            products = jax.tree.map(lambda c, v: (c * v).sum().real, shared.cotangents, values)
            return jnp.stack([found.weight, total(jax.tree.leaves(products))])

        (weight, value), pull_back = jax.vjp(sums, slices, shared.couplings)
        return Sums(weight, (value, lax.map(pull_back, jnp.eye(2))))

    found = walk(own, group, measure)
    value, (of_slices, direct) = found.sums.values
    both = jax.tree.map(jnp.add, lax.map(lambda c: to_couplings(c)[0], of_slices), direct)
    of_weight, of_value = (jax.tree.map(lambda a, row=row: a[row], both) for row in range(2))
    return found._replace(sums=found.sums._replace(values=Slopes(value, of_weight, of_value)))


def _at_twins(
    shared: Pulled, slices: Slices, fields: Array, edges: Array
) -> tuple[Inexact[Array, "points 2 sites sites"], Inexact[Array, "points"]]:
    """G after each block of each twin, and its weight over the size of the one that was drawn."""
    greens, logs = lax.map(lambda own: _at_field(shared, slices, own * fields, edges), shared.twins)
    ratios = jnp.exp(logs[:, 0] - lax.stop_gradient(logs[:, 0].real.mean())) * logs[:, 1]
    return greens.reshape(-1, *greens.shape[2:]), ratios.repeat(greens.shape[1])


def _at_field(
    shared: Pulled, slices: Slices, fields: Array, edges: Array
) -> tuple[Inexact[Array, "blocks 2 sites sites"], Inexact[Array, "2"]]:
    """G after each block; and the weight, as an exponent and a phase."""
    ends = block_edges(edges, shared.round.blocks)

    def of_spin(spin: Array) -> PyTree:
        def extend(left: Factors, block: PyTree) -> PyTree:
            own, right = block
            x = propagated(slices, spin, left.q, fields, own[0], own[1], longest=shared.longest)
            longer = left.extended(x)
            return longer, green(longer, right)

        rights, _ = stack_of_rights(slices, spin, fields, ends, shared.longest)
        identity = Factors.identity(slices.sites, slices.x.dtype)
        greens, logs, phases = lax.scan(extend, identity, (ends, rights))[1]
        return greens, logs[-1], phases[-1]

    greens, logs, phases = lax.map(of_spin, jnp.arange(2))
    # The factors leave out the phase of each det B.
    exponents = slices.offsets - (slices.couplings - slices.couplings.real).sum(axis=0)
    log = logs.sum() - (jnp.arange(len(fields)) < edges[-1]) @ fields @ exponents
    return greens.swapaxes(0, 1), jnp.stack([log, phases.prod()])
