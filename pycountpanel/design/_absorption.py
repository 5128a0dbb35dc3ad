"""The steps of a design that differ where effects are absorbed."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pycountpanel._errors import DataWarning, SeparationWarning, listing, warn
from pycountpanel._findings import Notes
from pycountpanel._linalg import independent_columns
from pycountpanel._types import Floats, Mask
from pycountpanel.design._absorbed_separation import (
    AbsorbedSeparation,
    Direction,
    Directions,
    find_absorbed_separation,
)
from pycountpanel.design._columns import Column
from pycountpanel.design._design import Design
from pycountpanel.design._effects import Effect
from pycountpanel.design._new_rows import Rows
from pycountpanel.design._projection import Levels, Projection
from pycountpanel.design._screening import Variation


def without_separated(design: Design, time_effects: bool, notes: Notes) -> Design:
    """Units that are always zero stay in the counts, as they do without further effects."""
    effects, has_unit = design.effects, design.x.has_unit_effect
    if time_effects:
        effects += (Effect.of_key(1, design.evaluator),)
    directions, lost = _found(design, effects)
    steps = [
        step
        for step in directions.steps
        if not (has_unit and step.of_empty_levels and effects[0] in step.by_level)
    ]
    return _without(design, directions, steps, lost, notes) if directions.steps else design


def without_separating_regressors(
    design: Design, effects: Sequence[Effect], some: Mask, notes: Notes
) -> Design:
    """For moments that need no estimate of the effects, which may therefore be zero.

    If the positive rows among `some` determine every slope, there is nothing to look for.
    """
    sample, values = design.sample, [column.values for column in design.x.regressors]
    if not values:
        return design
    if len(rows := np.flatnonzero(some & sample.usable & (design.y.values > 0))):
        gram = Variation.net_of(sample, Levels(effects, rows)).gram(values)
        varies = gram.diagonal() > [1e-14 * np.abs(own[rows]).max() ** 2 for own in values]
        if varies.all() and independent_columns(gram).all():
            return design
    directions, lost = _found(design, effects)
    steps = [step for step in directions.steps if step.by_column]
    return _without(design, directions, steps, lost, notes) if steps else design


def _found(design: Design, effects: Sequence[Effect]) -> AbsorbedSeparation:
    columns = [column for column in design.x.regressors if not column.restated]
    return find_absorbed_separation(effects, columns, design.y.values, design.sample.usable)


def _without(
    design: Design,
    directions: Directions,
    steps: Sequence[Direction],
    lost: list[Column],
    notes: Notes,
) -> Design:
    """The rows of `steps` go."""
    x, rows, causes = design.x, np.zeros(design.table.n_rows, dtype=bool), dict[str, int]()
    for step in steps:
        rows[step.rows] = True
        causes[_cause(step)] = causes.get(_cause(step), 0) + len(step.rows)
    if causes:
        counted = "; ".join(f"{count:,} {cause}" for cause, count in causes.items())
        also = f" and {listing(column.name for column in lost)}" if lost else ""
        text = (
            f"Separation: {design.y.name} is zero in {np.count_nonzero(rows):,} rows whose mean "
            f"has no finite log ({counted}). Dropped those rows{also}."
        )
        if len(directions.columns) > max(len(lost), 1):
            text += " The other coefficients among these are now measured from what was dropped."
        notes.add("separation", text, SeparationWarning)
    kept = tuple(column for column in x.regressors if column not in lost)
    x = replace(x, regressors=kept, separator=directions)
    return design.without("separated", rows).with_parts(x)


def _cause(step: Direction) -> str:
    names = listing(effect.name for effect in step.by_level)
    if step.of_empty_levels:
        return f"in levels of {names} that are always zero"
    if step.by_column:
        return f"singled out by {listing((c.name for c in step.by_column), 4)} with the effects"
    return f"singled out by the effects of {names} together"


def with_sizes(effects: Sequence[Effect], rows: Mask) -> str:
    counts = (np.count_nonzero(np.bincount(effect.codes[rows])) for effect in effects)
    return ", ".join(
        f"{effect.name} ({count:,} {'level' if count == 1 else 'levels'})"
        for effect, count in zip(effects, counts)
    )


def total_effects(effects: Sequence[Effect], levels: Levels, fitted: Floats, rows: Rows) -> Floats:
    """The sum of the effects on `rows`, from that on the rows of `levels`.

    It is NaN for an unknown level, and for a combination of levels that the fit does not determine.
    """
    projection, rng = Projection(levels, np.ones(len(levels.rows))), np.random.default_rng(0)

    def on_rows(by_level: Mapping[Effect, Floats]) -> Floats:
        return np.sum([effect.on(rows, values) for effect, values in by_level.items()], axis=0)

    def carried_over(values: Floats) -> Floats:
        return on_rows(levels.by_effect(projection.remove(values, 1e-13), np.nan))

    total = carried_over(fitted.copy())
    if not rows.is_new and len(total) == len(levels.rows):
        return total
    # Where the fitted rows determine a sum, they also recover that of random effects.
    probe = {effect: rng.standard_normal(effect.size) for effect in effects}
    seen = np.sum([values[effect.codes[levels.rows]] for effect, values in probe.items()], axis=0)
    return np.where(np.abs(on_rows(probe) - carried_over(seen)) < 1e-6, total, np.nan)


def warn_of_unknown(design: Design, rows: Rows, unknown: Mask) -> None:
    """`unknown` rows have all their inputs, and no effect. A new unit has a warning of its own."""
    unknown = unknown & rows.asked & ((rows.unit >= 0) | (not design.x.has_unit_effect))
    if rows.strict:
        unknown &= ~rows.evaluator.missing(frozenset().union(*(e.uses for e in design.absorbed)))
    if rows.strict and (count := np.count_nonzero(unknown)):
        warn(
            f"The fit has no effect of {listing(one.name for one in design.absorbed)} for "
            f"{count:,} of the rows, so their predictions are NaN. Their level is new, or no "
            "fitted rows link their levels.",
            DataWarning,
        )
