"""What a fit has to report. Code tells findings apart by their kind, and people by their words."""

from dataclasses import dataclass, replace
from typing import Literal

from pycountpanel._errors import CountPanelWarning, warn

FailureKind = Literal[
    "infinite",  # a coefficient runs off, or the criterion is flat in it
    "hull",  # no probabilities set the moments to zero
    "undefined",  # the criterion or its weight is not finite
    "degenerate",  # a single unit fits the moments, so the errors vanish
    "unsettled",  # a search stopped short of a solution
    "unknown",  # read from a result that was saved without its kind
]


@dataclass(frozen=True)
class Failure:
    """Why a search found no estimate."""

    kind: FailureKind
    words: str

    def __str__(self) -> str:
        return self.words

    def after(self, context: str) -> "Failure":
        return replace(self, words=f"{context} {self.words}")


@dataclass(frozen=True)
class Note:
    """A remark for the summary. One with a `warning` class is raised as that warning too."""

    kind: str
    text: str
    warning: type[CountPanelWarning] | None = None


class Notes(list[Note]):
    """Collects notes, and warns at once: a warning often explains the error that follows it."""

    def add(self, kind: str, text: str, warning: type[CountPanelWarning] | None = None) -> None:
        self.append(Note(kind, text, warning))
        if warning:
            warn(text, warning)
