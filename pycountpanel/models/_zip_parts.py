"""The step that both ZIP models share."""

from pycountpanel._findings import Notes
from pycountpanel.design._screening import Variation
from pycountpanel.models._recipe import Parameters, parameters_of
from pycountpanel.models._sample import Sample


def screened_parts(sample: Sample, variation: Variation, notes: Notes) -> tuple[Sample, Parameters]:
    x = sample.parts[0].screened(variation, notes, "count regressor")
    w = sample.parts[1].screened(variation, notes, "zero regressor")
    sample = sample.with_parts(x, w)
    return sample, zip_parameters(sample, notes)


def zip_parameters(sample: Sample, notes: Notes) -> Parameters:
    x, w = sample.parts
    count, zero = x.coefficients("exponent", "count_"), w.coefficients("zero", "zero_")
    return parameters_of(notes, x.block(count), w.block(zero))
