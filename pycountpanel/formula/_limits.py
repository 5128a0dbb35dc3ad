"""Sizes past which a formula is refused. docs/formulas.md states them."""

from pycountpanel._errors import SpecificationError

CHARACTERS = 100_000
# Names, numbers and signs in the whole text, and in one factor.
TOKENS, FACTOR_TOKENS = 20_000, 1_000
BRACKETS = 50
# Operations inside one another: a + b + c counts as two.
DEPTH = 200
TERMS = 2_000
FACTORS_IN_A_TERM = 20
EFFECTS = 20


def check(count: float, limit: int, what: str) -> None:
    if count > limit:
        raise SpecificationError(
            f"The formula is too large: the limit is {limit:,} {what}. Use fewer terms, or "
            "compute the column first."
        )
