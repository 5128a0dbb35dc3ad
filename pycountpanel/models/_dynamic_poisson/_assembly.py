"""Turn a design and a list of instruments into the moments of `DynamicPoisson`."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pycountpanel._allocator import expect_rows
from pycountpanel._findings import Notes
from pycountpanel._linalg import independent_columns, independent_given
from pycountpanel._size_limits import check_memory
from pycountpanel._types import Floats, Mask
from pycountpanel.design._columns import Column
from pycountpanel.design._design import Design
from pycountpanel.models._dynamic_poisson._grouped_assembly import Stays
from pycountpanel.models._dynamic_poisson._groups import Groups
from pycountpanel.models._dynamic_poisson._history import History
from pycountpanel.models._dynamic_poisson._instruments import Entry
from pycountpanel.models._dynamic_poisson._pilot import Pilot, centre_of, fit_pilot
from pycountpanel.models._dynamic_poisson._roles import Driver, Role
from pycountpanel.models._dynamic_poisson._working_model import (
    VarianceTerms,
    WorkingVariance,
    fit_variance,
    forecast,
)
from pycountpanel.moments._assembly import Assembled
from pycountpanel.moments._forward import ForwardSystem, Slab
from pycountpanel.moments._unit_system import Label
from pycountpanel.sample._grids import Grid, after, grids, in_grid_order, or_zero, previous

RESIDUAL = "deviation"
# Past this many numbers the instruments are held in single precision. They stay valid, and the
# estimates move by less than a ten-thousandth of a standard error.
_SINGLE_ABOVE = 20_000_000


@dataclass(frozen=True)
class SlabDetails:
    """What only the tests and the time effects need of a slab."""

    grid: Grid
    # What was taken from each regressor, by unit.
    anchors: Floats
    # One over the working standard deviation.
    precision: Floats
    weights: Floats
    # Rows with a residual that has no weight, because it does not know its unit's anchors.
    unanchored: Mask
    # With groups, each row's part in C.
    parts: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Forward:
    assembled: Assembled
    pilot: Pilot
    centres: dict[Column, Floats]
    details: list[SlabDetails]
    stays: Stays | None

    @property
    def system(self) -> ForwardSystem:
        assert isinstance(self.assembled.system, ForwardSystem)
        return self.assembled.system


def assemble_forward(
    design: Design,
    drivers: Sequence[Driver],
    entries: Sequence[Entry],
    timed: bool,
    groups: Groups | None,
    notes: Notes,
) -> Forward:
    """`drivers` are the regressors, then the offsets. With `groups`, `timed` is true."""
    table, sample, span = design.table, design.sample, design.table.n_periods
    active = table.units_with(table.with_company(sample.usable))
    units = in_grid_order(table, active, groups.by_unit if groups else None)
    size = len(design.lags) + len(design.x.regressors)
    stays = None if groups is None else Stays.of(groups, sample.usable, units)
    owners = units if stays is None else stays.units
    cells = len(owners) * (table.longest_lag + 1)
    numbers = cells * (len(entries) + size + 6) + (
        4 * span**2 * (len(entries) + size) if timed else 0
    )
    check_memory(numbers, f"The {len(entries):,} instruments", "Use fewer regressors or periods.")
    expect_rows(table.n_rows)
    columns = dict.fromkeys(one.column for one in (*drivers, *(e.driver for e in entries)) if one)
    centres = {c: centre_of(c, sample, active[table.unit], by_period=timed) for c in columns}
    y = design.outcome_in_use
    histories = [
        History(grid, design, y, drivers, centres, stays.inside(grid) if stays else None)
        for grid in grids(table, owners)
    ]
    pilot = fit_pilot(design, histories, timed, notes)
    kind = np.float32 if cells * len(entries) > _SINGLE_ABOVE else np.float64
    drafts = []
    while histories:  # each is let go as soon as it has served
        drafts.append(_draft(histories.pop(0), design, pilot, entries, kind))
    variance = fit_variance([draft.terms for draft in drafts], span)

    by_effect = np.zeros((len(entries) + 1, span if groups is None else groups.effect.size))
    sums = _Sums(np.zeros((len(entries),) * 2), by_effect, np.zeros((span, span)))
    slabs, details = zip(
        *[_weighted(drafts.pop(0), variance, pilot, groups, sums) for _ in range(len(drafts))]
    )
    keep, gram = _independent(sums, timed)
    total = sum(slab.share.sum() for slab in slabs)
    for slab in slabs:
        slab.share[:] /= total
    labels = [Label(RESIDUAL, entry.name, 0, None) for entry in entries]
    system = ForwardSystem(
        labels=[label for label, kept in zip(labels, keep) if kept],
        n_units=len(units),
        n_parameters=size,
        n_rows=cells,
        slabs=[slab if keep.all() else replace(slab, z=slab.z[keep]) for slab in slabs],
        levels=pilot.net if timed else None,
        pair_weights=np.triu(sums.pair_weights, 1),
    )
    if stays is not None:
        system = stays.system(system, [(d.grid, d.parts) for d in details], stays.groups.pairing)
    redundant = [label for label, kept in zip(labels, keep) if not kept]
    return Forward(Assembled(system, gram, redundant, units), pilot, centres, list(details), stays)


class _Draft(NamedTuple):
    """A slab that still lacks its weights: they need the variance, which needs every slab."""

    slab: Slab
    details: SlabDetails
    terms: VarianceTerms
    rows: Mask


def _draft(
    history: History, design: Design, pilot: Pilot, entries: Sequence[Entry], kind: type
) -> _Draft:
    grid, size = history.grid, len(design.x.regressors)
    counts, used = grid.of(design.y.values), np.flatnonzero(history.usable.any(axis=1))
    inner, upper = slice(used[0], used[-1] + 1), slice(used[0], used[-1])
    usable, rows = history.usable[inner], history.anchored[upper]
    with np.errstate(all="ignore"):  # rows without a residual may lack anything
        seen, terms = forecast(history, pilot, previous(counts) if design.lags else None, kind)
        levels = np.broadcast_to(pilot.net[grid.periods, None], counts.shape)
        z: Floats = np.zeros((len(entries), *rows.shape), kind)
        scale = 1.0 / seen.later_levels[upper]
        for layer, entry in zip(z, entries):
            np.multiply(
                entry.values(history, seen, counts, levels)[upper], scale, out=layer, where=rows
            )
        weight = np.where(rows, seen.mean[upper] * scale, 0.0)

    def layers(values: Sequence[Floats]) -> Floats:
        out = np.zeros((len(values), *usable.shape))
        for layer, own in zip(out, values):
            np.copyto(layer, own[inner], where=usable)
        return out

    regressors, offsets = history.drivers[:size], history.drivers[size:]
    anchors = np.zeros((size, grid.shape[1]))
    for anchor, multiple, driver in zip(anchors, pilot.persistence, regressors):
        exogenous = driver.role == Role.EXOGENOUS
        anchor += history.mean(driver) if exogenous else multiple * history.first(driver)
    offset = pilot.slopes[:size] @ anchors
    if offsets:
        offset = offset + layers([history.centred(driver) for driver in offsets]).sum(axis=0)
    outcomes = or_zero(counts[inner.start - len(design.lags) : inner.stop]) / pilot.scale
    x = layers([history.centred(driver) - anchor for driver, anchor in zip(regressors, anchors)])
    periods = slice(grid.periods.start + inner.start, grid.periods.start + inner.stop)
    slab = Slab(
        grid.place,
        periods,
        usable,
        outcomes,
        x,
        offset,
        weight,
        z,
        np.zeros(grid.shape[1]),
    )
    details = SlabDetails(
        grid, anchors, np.zeros(rows.shape, kind), history.weights, history.rows[upper] & ~rows
    )
    grid.forget()
    return _Draft(slab, details, terms, rows)


class _Sums(NamedTuple):
    # The weighted cross-products of the instruments; by effect, theirs with f, and then f's own.
    gram: Floats
    with_effect: Floats
    pair_weights: Floats


def _weighted(
    draft: _Draft, variance: WorkingVariance, pilot: Pilot, groups: Groups | None, sums: _Sums
) -> tuple[Slab, SlabDetails]:
    """Put the weights into the slab, and add it to `sums`."""
    slab, details, terms, rows = draft
    levels, upper = pilot.net[slab.periods, None], slice(slab.periods.start, slab.periods.stop - 1)
    precision, mean = np.zeros((2, *rows.shape))
    precision[rows], mean[rows] = 1.0 / variance.of(terms), terms.mean
    details.precision[:] = np.sqrt(precision)
    precision *= details.weights
    later_levels = after(slab.usable * levels)[:-1]
    root = np.sqrt(precision)
    z, f = slab.z * (root * later_levels), root * mean
    flat = z.reshape(len(z), -1)
    sums.gram[:] += flat @ flat.T
    slab.z[:] *= precision
    slab.weight[:] *= precision
    slab.share[:] = np.square(f).sum(axis=0)
    parts = slab.weight * mean / levels[:-1]
    if groups is None:
        sums.with_effect[:-1, upper] += np.einsum("qtn,tn->qt", z, f)
        sums.with_effect[-1, upper] += np.square(f).sum(axis=1)
        sums.pair_weights[upper, slab.periods] += parts @ slab.usable.T
        return slab, details
    first = upper.start - details.grid.periods.start
    effects = details.grid.of(groups.effect.codes, 0)[first : first + len(f)].ravel()
    for total, own in zip(sums.with_effect, (*z, f)):
        np.add.at(total, effects, (own * f).ravel())
    return slab, replace(details, parts=parts)


def _independent(sums: _Sums, timed: bool) -> tuple[Mask, Floats]:
    """Time effects take from each instrument what f explains of it in each period, or in
    each group and period.
    """
    if not timed:
        keep = independent_columns(sums.gram)
        return keep, sums.gram[np.ix_(keep, keep)]
    used = sums.with_effect[:, sums.with_effect[-1] > 0]
    cross = (used[:-1] / np.sqrt(used[-1])).T
    if len(cross) > len(sums.gram):
        cross = np.linalg.qr(cross, mode="r")  # the same cross-products, in a few rows
    return independent_given(np.eye(len(cross)), cross, sums.gram)
