"""Rough estimates of the groups' period effects. Only predictions need them."""

import numpy as np

from pycountpanel._types import Floats, Ints, Mask
from pycountpanel.design._absorption import total_effects
from pycountpanel.design._new_rows import Rows
from pycountpanel.design._projection import Levels
from pycountpanel.models._dynamic_poisson._groups import Groups

_MOST_ROUNDS = 1000


def effects_on(rows: Rows, groups: Groups, fitted: Mask, u: Floats, mu: Floats) -> Floats:
    """The product of a stay's effect and its group's in that period. Neither is below zero.

    They match the totals of `u` by stay and by group and period, over the `fitted` rows. Both `u`
    and `mu` are times the weights.
    """
    effects, places = (groups.stay, groups.effect), np.flatnonzero(fitted)
    (stay, cell), u, mu = (one.codes[places] for one in effects), u[places], mu[places]

    def ratio(codes: Ints, totals: Floats, means: Floats) -> Floats:
        return totals / np.maximum(np.bincount(codes, means, len(totals)), 1e-300)

    by_stay = np.maximum(np.bincount(stay, u, groups.stay.size), 0.0)
    by_cell = np.maximum(np.bincount(cell, u * (by_stay > 0)[stay], groups.effect.size), 0.0)
    phi = ratio(stay, by_stay, mu)
    means = phi[stay] * mu
    # Totals that were raised to zero no longer add up, and the two scales would drift apart.
    group = np.zeros(groups.effect.size, dtype=np.int64)
    group[cell] = groups.group[places]
    for _ in range(_MOST_ROUNDS):
        delta = ratio(cell, by_cell, phi[stay] * mu)
        delta /= np.maximum(np.bincount(group, delta), 1e-300)[group]
        phi = ratio(stay, by_stay, delta[cell] * mu)
        before, means = means, phi[stay] * delta[cell] * mu
        if np.allclose(means, before, 1e-10, 1e-12 * means.mean()):
            break
    linked = total_effects(effects, Levels(effects, places), np.zeros(len(places)), rows)
    return groups.stay.on(rows, phi) * groups.effect.on(rows, delta) + linked
