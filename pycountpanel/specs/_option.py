"""An option is declared once, as a type that carries its check, its flag and its help."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, TypeVar, get_args

from pycountpanel._errors import check_choice, check_count, check_flags

Check = Callable[[str, Any], None]
_Spec = TypeVar("_Spec", bound="Spec")


@dataclass(frozen=True)
class Option:
    help: str
    # How the command line shows and reads its value. Without a placeholder it is a switch.
    placeholder: str | None = None
    parse: Callable[[str], Any] = str
    check: Check | None = None


def _check_switch(name: str, value: Any) -> None:
    check_flags(**{name: value})


def switch(help: str) -> Option:
    return Option(help, check=_check_switch)


def count(help: str, placeholder: str) -> Option:
    return Option(help, placeholder, int, check_count)


def choice(help: str, choices: Collection[str], placeholder: str = "KIND") -> Option:
    return Option(help, placeholder, check=partial(check_choice, choices=choices))


_options: dict[type, dict[str, Option]] = {}


def options_of(spec: Any) -> dict[str, Option]:
    if spec not in _options:
        _options[spec] = {field.name: get_args(field.type)[1] for field in fields(spec)}
    return _options[spec]


@dataclass(frozen=True)
class Spec:
    """Checked options. Their defaults stand in the public signature, where users read them."""

    def __post_init__(self) -> None:
        for name, option in options_of(type(self)).items():
            if option.check:
                option.check(name, getattr(self, name))
            if isinstance(value := getattr(self, name), list):
                object.__setattr__(self, name, list(value))  # the caller may extend the original

    @classmethod
    def of(cls: type[_Spec], arguments: Mapping[str, Any]) -> _Spec:
        """From a public call's arguments."""
        return cls(**{name: arguments[name] for name in options_of(cls) if name in arguments})

    def keywords(self) -> dict[str, Any]:
        """What a saved result stores."""
        return {name: getattr(self, name) for name in options_of(type(self))}
