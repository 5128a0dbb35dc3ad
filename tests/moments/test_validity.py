"""Each moment set has mean zero where its assumptions hold, and not where they fail."""

from functools import cache

import pytest

import pycountpanel as cp
from pycountpanel.moments._named_sets import SETS
from tests.helpers import BETA, GAMMAS, INDEX, mean_zero_pvalue, qd, rich_panel

large = cache(lambda order=1, k=0.0, response=0.0: rich_panel(30_000, order, k, response=response))


def pvalue(moments, data, order=1, **options):
    # x is not demeaned here, because its origin fixes the true dispersion.
    model = qd(data, "y ~ x + q", feedback=order, moments=moments, demean=False, **options)
    estimated = "dispersion" in model.param_names
    return mean_zero_pvalue(model, GAMMAS[order] + BETA + [1.0] * estimated)


@pytest.mark.parametrize("moments", SETS)
@pytest.mark.parametrize("order", [0, 1, 2])
def test_mean_zero_with_two_regressors_and_gaps(order, moments):
    assert pvalue(moments, large(order, float(moments.endswith("cn"))), order) > 1e-4


@pytest.mark.parametrize("moments", ["sa", "sacp", "sacn"])
def test_mean_zero_with_homoskedasticity(moments):
    assert pvalue(moments, large(1, float(moments == "sacn")), homoskedastic=True) > 1e-4


@pytest.mark.parametrize("family", ["qd", "pr", "qe", "ex", "sa"])
def test_the_wrong_distribution_is_rejected(family):
    assert pvalue(f"{family}cp", large(1, 1.0)) < 1e-8
    assert pvalue(f"{family}cn", large(1, 0.0), dispersion=1.0) < 1e-8
    assert pvalue(f"{family}cn", large(1, 1.0), dispersion=1.0) > 1e-4


@pytest.mark.parametrize("moments", ["qd", "pr", "qdcp", "prcp", "wooldridge", "qe", "ex", "fdm"])
def test_only_the_exogenous_sets_fail_when_x_follows_past_shocks(moments):
    found = pvalue(moments, large(response=0.3))
    assert found < 1e-8 if moments in ("qe", "ex", "fdm") else found > 1e-4


@pytest.mark.parametrize("moments", ["phi", "psi"])
def test_zip_moments_hold_at_the_truth_only(moments):
    data = cp.simulate.ZeroInflated(100_000).draw(0).sample(frac=0.9, random_state=0)
    model = cp.FixedEffectsZIP("y ~ x | w", data, index=INDEX, moments=moments)
    assert mean_zero_pvalue(model, [0.5, -0.5]) > 1e-4
    assert mean_zero_pvalue(model, [0.5, 0.5]) < 1e-8
