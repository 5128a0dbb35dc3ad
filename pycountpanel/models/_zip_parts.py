"""The step that both ZIP models share."""

from pycountpanel._findings import Notes
from pycountpanel._types import Mask
from pycountpanel.models._recipe import Parameters, parameters_of
from pycountpanel.models._sample import Sample
from pycountpanel.panel._screening import Variation, warn_of_separation


def screened_parts(
    sample: Sample, variation: Variation, rows: Mask, notes: Notes
) -> tuple[Sample, Parameters]:
    x = sample.parts[0].screened(variation, notes, "count regressor")
    w = sample.parts[1].screened(variation, notes, "zero regressor")
    distinct = {column.name: column for column in x.columns + w.columns}
    warn_of_separation(list(distinct.values()), sample.y, rows, notes)
    sample = sample.with_parts(x, w)
    return sample, zip_parameters(sample, notes)


def zip_parameters(sample: Sample, notes: Notes) -> Parameters:
    x, w = sample.parts
    count, zero = x.coefficients("exponent", "count_"), w.coefficients("zero", "zero_")
    return parameters_of(notes, (count, x.basis()), (zero, w.basis()))
