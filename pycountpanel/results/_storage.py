"""The saved-result format. docs/results.md lists its fields."""

from collections.abc import Collection
from dataclasses import asdict, replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pycountpanel._errors import DataError
from pycountpanel._findings import Failure, Note
from pycountpanel.design._slopes import Slope
from pycountpanel.inference._hypothesis import HypothesisTest, unavailable
from pycountpanel.inference._serial import no_serial_test
from pycountpanel.results._advice import Review, review_of_version_one
from pycountpanel.results._live import Live
from pycountpanel.results._record import Coefficient, Description, Estimates
from pycountpanel.results._shape import SAVED_TESTS, check_shape
from pycountpanel.results._version_one import recovered_slopes
from pycountpanel.specs._fit import FitSpec
from pycountpanel.storage._documents import check_format, number

FORMAT, VERSION = "pycountpanel.result", 2
_SAMPLE = ("nobs", "n_units", "n_moments", "dropped", "dropped_units")
_SPECIFICATION = ("model", "formula", "options")


class Stored:
    """A fit read from a file: it has what `Live` has, apart from the data."""

    def __init__(self, document: Any, source: object) -> None:
        check_format(document, source, FORMAT, VERSION)
        self.document: dict[str, Any] = document
        try:
            check_shape(document)
            self._read(document, source)
            self._check_consistency()
        except DataError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError) as error:
            raise DataError(f"{source} is damaged: it lacks or misstates {error}.") from None

    def _read(self, document: dict[str, Any], source: object) -> None:
        specification, optimiser = document["specification"], document["optimiser"]
        coefficients = [Coefficient(**entry) for entry in document["coefficients"]]
        cov = [[number(value) for value in row] for row in document["cov"]]
        self.estimates = Estimates(
            coefficients,
            np.array([number(document["params"][c.name]) for c in coefficients]),
            np.array(cov).reshape(len(coefficients), len(coefficients)),
            FitSpec(**specification["fit"]),
            optimiser["iterations"],
            number(optimiser["gradient_norm"]),
            optimiser["failure"]
            and Failure(optimiser.get("kind", "unknown"), optimiser["failure"]),
            document["n_groups"],
            [
                Note(*pair)
                for pair in zip_longest(
                    document.get("note_kinds", ()), document["notes"], fillvalue="unknown"
                )
            ],
            None if document["loglik"] is None else number(document["loglik"]),
        )
        self.description = Description(
            **{key: specification[key] for key in _SPECIFICATION},
            **{key: document[key] for key in _SAMPLE},
            **document["description"],
        )
        self.tests = {
            key: HypothesisTest(**test | {k: number(test[k]) for k in ("stat", "pvalue")})
            for key, test in document["tests"].items()
        }
        loglik, count = self.estimates.loglik, document.get("n_parameters", len(coefficients))
        self.likelihood = None if loglik is None else (loglik, int(count))
        self.version: int = document["format_version"]
        self._slopes = [
            Slope(**entry | {"weights": {k: number(v) for k, v in entry["weights"].items()}})
            for entry in (document["slopes"] if self.version > 1 else ())
        ]
        self.estimates = replace(self.estimates, effective_units=document.get("effective_units"))
        if self.version > 1:
            advice = document["advice"]
            self.review = Review([Note(*pair) for pair in advice["notes"]], advice["shows_rank"])
        else:
            self.review = review_of_version_one(self.description, self.estimates, self.test)
        self.data_hash: str = document["data_hash"]
        self.versions: dict[str, str] = document["versions"]
        self.first_step = document["first_step"] and Stored(document["first_step"], source)
        self.tilt: tuple[pd.Series, pd.Series] | None = None
        if tilt := document["tilt"]:
            self.tilt = (
                pd.Series(tilt["multipliers"], name="multiplier", dtype=float),
                pd.Series(tilt["probabilities"], tilt["units"], name="probability", dtype=float),
            )

    def _check_consistency(self) -> None:
        """Some fields repeat others, for programs that read the file themselves."""
        found, document = self.estimates, self.document
        errors = [number(document["std_errors"][name]) for name in found.names]
        self.options_in_effect.check_for(likelihood=self.description.model == "PooledZIP")
        index = self.description.options["index"] or []
        holds = {
            "index": all(isinstance(name, str) for name in index)
            and len(index) >= 2 * bool(self.description.periods),
            "weights": isinstance(self.description.options.get("weights"), str | None),
            "params": found.names and sorted(document["params"]) == sorted(found.names),
            "std_errors": np.allclose(errors, standard_errors(found), 1e-9, 0, equal_nan=True),
            "converged": document["converged"] == (found.failure is None),
            "nobs": min(self.description.nobs, found.n_groups) > 0,
            "slopes": all(set(slope.weights) <= set(found.names) for slope in self._slopes),
            "caution": all(isinstance(t.caution, str | None) for t in self.tests.values()),
            "tests": not self.description.is_conditional or "poisson" in self.tests,
        }
        for field, sound in holds.items():
            if not sound:
                raise ValueError(repr(field))

    @property
    def options_in_effect(self) -> FitSpec:
        """Release 0.1 ignored `cluster` beside the inverse information."""
        options = self.estimates.options
        ignored = self.version == 1 and options.uses_information
        return replace(options, cluster=None) if ignored else options

    @property
    def slopes(self) -> list[Slope]:
        if self.version > 1:
            return self._slopes
        return recovered_slopes(self.description.formula, self.estimates.coefficients)

    def test(self, key: str) -> HypothesisTest:
        if key in self.tests:
            return self.tests[key]
        return no_serial_test(int(key[2:]), "it was not saved; use cp.load(path, data=...)")


def to_document(source: Live | Stored, deferred: Collection[str] = ()) -> dict[str, Any]:
    """The `deferred` tests are marked as not computed, and then so are all of the first step's."""
    if isinstance(source, Stored):
        return source.document  # whole, and in the version in which it was saved
    estimates, description = source.estimates, asdict(source.description)
    specification = {key: description.pop(key) for key in _SPECIFICATION}
    sample = {key: description.pop(key) for key in _SAMPLE}
    tilt = source.tilt and {
        "multipliers": source.tilt[0].to_dict(),
        "units": source.tilt[1].index.tolist(),
        "probabilities": source.tilt[1].tolist(),
    }
    tests = [*SAVED_TESTS, *["poisson"] * source.description.is_conditional]
    later = unavailable("Test", "", "it is slow, and is computed when you ask for it")
    review = Review([]) if "j" in deferred else source.review
    return {
        "format": FORMAT,
        "format_version": VERSION,
        "specification": {**specification, "fit": estimates.options.keywords()},
        "params": dict(zip(estimates.names, estimates.theta)),
        "std_errors": dict(zip(estimates.names, standard_errors(estimates))),
        "cov": estimates.cov,
        "converged": estimates.failure is None,
        **sample,
        "n_groups": estimates.n_groups,
        "loglik": source.likelihood and source.likelihood[0],
        "n_parameters": source.likelihood and source.likelihood[1],
        "tests": {key: asdict(later if key in deferred else source.test(key)) for key in tests},
        "notes": [note.text for note in estimates.notes],
        "note_kinds": [note.kind for note in estimates.notes],
        "coefficients": [asdict(coefficient) for coefficient in estimates.coefficients],
        "slopes": [asdict(slope) for slope in source.slopes],
        "effective_units": estimates.effective_units,
        "advice": {
            "notes": [[note.kind, note.text] for note in review.notes],
            "shows_rank": review.shows_rank,
        },
        "description": description,
        "optimiser": {
            "iterations": estimates.iterations,
            "gradient_norm": estimates.gradient_norm,
            "failure": estimates.failure and estimates.failure.words,
            "kind": estimates.failure and estimates.failure.kind,
        },
        "tilt": tilt,
        "first_step": source.first_step
        and to_document(source.first_step, tests if deferred else ()),
        "data_hash": source.data_hash,
        "versions": source.versions,
    }


def standard_errors(estimates: Estimates) -> np.ndarray:
    variances = estimates.cov.diagonal()
    return np.sqrt(np.where(variances >= 0, variances, np.nan))
