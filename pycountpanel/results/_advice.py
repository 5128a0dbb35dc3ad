"""Notes that rest on a test, and so are worked out only when a summary is asked for."""

from pycountpanel._findings import Note
from pycountpanel.results._live import Live
from pycountpanel.results._record import Description
from pycountpanel.results._storage import Stored

# The first-stage F rule of thumb (Staiger and Stock 1997), applied to the rank statistic.
_WEAK_BELOW = 10.0
_UNITS_PER_MOMENT = 4


def has_instruments(about: Description) -> bool:
    """False where every regressor is its own instrument, so that none can be weak."""
    own = about.model in ("IVPoisson", "WithinPoisson", "PresampleMean") or about.is_conditional
    return not own or about.options.get("instruments") is not None


def better_model(about: Description) -> str:
    if about.model != "CountPanel":
        return ""
    return " DynamicPoisson fits the same model, and is usually far more precise."


def advice(source: Live | Stored) -> list[Note]:
    about = source.description
    if about.n_moments is None or source.estimates.failure or not has_instruments(about):
        return []
    return [note for check in (_weak_instruments, _many_instruments) if (note := check(source))]


def _weak_instruments(source: Live | Stored) -> Note | None:
    rank, estimates = source.test("rank"), source.estimates
    if not (strength := rank.stat / (rank.df or 1)) < _WEAK_BELOW:
        return None
    others = ("intercept", "time", "dispersion")
    slopes = [c.name for c in estimates.coefficients if c.role not in others] or estimates.names
    text = (
        f"The instruments look weak: the underidentification statistic is {strength:.1f} per "
        f"degree of freedom, below {_WEAK_BELOW:.0f}. Estimates may be biased, and the intervals "
        f"above too narrow. Run robust_conf_set({slopes[-1]!r}), and compare with "
        f"method={'twostep' if source.tilt else 'el'!r}."
    )
    return Note("weak instruments", text + better_model(source.description))


def _many_instruments(source: Live | Stored) -> Note | None:
    count, estimates = source.description.n_moments or 0, source.estimates
    if count <= len(estimates.theta) or _UNITS_PER_MOMENT * count <= estimates.n_groups:
        return None
    text = (
        f"There may be too many instruments: {count} moments for {estimates.n_groups} independent "
        "units. That biases GMM and weakens Hansen's J. Refit with collapse=True or fewer lags, "
        "and run lag_sensitivity()."
    )
    return Note("many instruments", text)
