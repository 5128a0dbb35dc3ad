"""The moment that M1 and M2 test in `DynamicPoisson`: weighted products of the changes in r."""

from dataclasses import replace

import numpy as np

from pycountpanel._types import Floats
from pycountpanel.models._dynamic_poisson._assembly import Forward, SlabDetails
from pycountpanel.moments._forward import ForwardMoments, Slab
from pycountpanel.moments._moment_set import all_groups
from pycountpanel.sample._grids import or_zero, previous


def serial_moment(forward: Forward, moments: ForwardMoments, order: int) -> tuple[Floats, Floats]:
    """Each unit's sum, and the slope of their total.

    A change from t to t + 1 has row t's weight, which is known before either shock.
    """
    system, span = forward.system, len(forward.system.pair_weights)
    # A change is r_{t+1} A - r_t B, in which time effects cancel.
    first, second = np.ones((2, span - 1))
    if (levels := system.levels) is not None:
        size = system.per_pair.diagonal(1) / (levels[1:] + levels[:-1])
        first, second = (2.0 * own[0].diagonal(1) * size for own in moments.period_sums)

    def parts(slab: Slab, details: SlabDetails) -> tuple[slice, Floats, Floats, Floats]:
        at, r = slice(slab.periods.start, slab.periods.stop - 1), moments.ratios(slab)
        paired = slab.usable[1:] & slab.usable[:-1]
        change = paired * (r[:, 1:] * first[at, None] - r[:, :-1] * second[at, None])
        earlier = or_zero(previous(change[0] * details.precision, order))
        return (
            at,
            change,
            earlier * details.precision * details.weights,
            paired * (r[0, 1:] + r[0, :-1]),
        )

    # A and B are estimates, which takes from each multiplier its period's mean.
    means = np.zeros(span - 1)
    if levels is not None:
        totals = np.zeros(span - 1)
        for slab, details in zip(system.slabs, forward.details):
            at, _, multiplier, both = parts(slab, details)
            means[at] += (multiplier * both).sum(axis=1)
            totals[at] += (slab.weight * both).sum(axis=1)
        means /= np.where(totals != 0, totals, np.inf)
    sums, slope = np.zeros(system.n_units), np.zeros(system.n_parameters)
    for slab, details in zip(system.slabs, forward.details):
        at, change, multiplier, _ = parts(slab, details)
        products = np.einsum("ptn,tn->pn", change, multiplier - slab.weight * means[at, None])
        sums[slab.units] = products[0]
        slope += products[1:].sum(axis=1)
    return sums, slope


def grouped_serial_moment(
    forward: Forward, moments: ForwardMoments, order: int
) -> tuple[Floats, Floats]:
    """The cross products of adjacent periods, with an earlier change as their instrument."""
    stays, levels = forward.stays, forward.pilot.net
    assert stays is not None
    if not len((pairing := stays.groups.paired(adjacent=True)).cell):
        return np.zeros(moments.system.n_units), np.zeros(moments.system.n_parameters)
    chunks = [(details.grid, details.parts) for details in forward.details]
    system = stays.system(replace(moments.system, clusters=None), chunks, pairing)
    changes, slabs = system.at(moments.theta), []
    for slab, details in zip(system.slabs, forward.details):
        own = levels[slab.periods, None]
        scale = details.precision * 2.0 / (own[1:] + own[:-1])
        earlier = or_zero(previous(changes.residuals(slab, slopes=False)[0] * scale, order))
        slabs.append(replace(slab, z=(earlier * scale * details.weights)[None]))
    tested = replace(system, slabs=slabs, labels=system.labels[:1]).at(moments.theta)
    return all_groups(tested)[0], tested.totals()[0, 1:]
