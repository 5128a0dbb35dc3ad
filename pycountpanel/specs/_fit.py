"""The options of `fit`."""

from argparse import ArgumentTypeError
from dataclasses import dataclass
from typing import Annotated, Any

from pycountpanel._errors import SpecificationError, check_choice
from pycountpanel.specs._option import Option, Spec, choice

METHOD_NAMES = {
    "onestep": "one-step GMM",
    "twostep": "two-step GMM",
    "iterated": "iterated GMM",
    "cue": "continuously updated GMM",
    "el": "empirical likelihood",
    "et": "exponential tilting",
}
_WEIGHTS = ("instruments", "identity")


def _start(text: str) -> list[float] | dict[str, float]:
    """`0.5,0.3`, or `x=0.5,lag(y, 1)=0.3`, where a name may itself hold commas."""
    try:
        if "=" not in text:
            return [float(value) for value in text.split(",")]
        name, *rest = text.split("=")
        values = {}
        for piece in rest:
            value, _, following = piece.partition(",")
            values[name.strip()], name = float(value), following
    except ValueError:
        raise ArgumentTypeError("write 0.5,0.3 or x=0.5,z=0.3") from None
    return values


def _check_cluster(_: str, value: Any) -> None:
    if value is not None and not isinstance(value, str):
        raise SpecificationError("cluster must be the name of one column.")


@dataclass(frozen=True)
class FitSpec(Spec):
    method: Annotated[str, Option("onestep, twostep (default), iterated, cue, el or et", "NAME")]
    vcov: Annotated[
        str,
        choice("robust (default), classical or clustered", ("robust", "classical", "clustered")),
    ]
    cluster: Annotated[
        str | None, Option("a column that nests the units", "COLUMN", check=_check_cluster)
    ]
    start: Annotated[Any, Option("0.5,0.3 or x=0.5", "VALUES", _start)]
    engine: Annotated[str, choice("python (default) or r", ("python", "r"), "NAME")]
    # None for a likelihood, which has no weight.
    first_weight: Annotated[str | None, Option("instruments (default) or identity", "KIND")] = None

    def check_for(self, *, likelihood: bool) -> None:
        check_choice("method", self.method, ("ml",) if likelihood else METHOD_NAMES)
        if not likelihood:
            check_choice("first_weight", self.first_weight, _WEIGHTS)

    def keywords(self) -> dict[str, Any]:
        return {k: v for k, v in super().keywords().items() if k != "first_weight" or v}
