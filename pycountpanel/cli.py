"""The `pycountpanel` command. It exits with 2 on bad input, and with 1 on no convergence."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from pycountpanel._errors import CountPanelError
from pycountpanel.interfaces.command._arguments import in_flags, read_arguments

__all__ = ["main"]


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"pycountpanel: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = read_arguments(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")
    try:
        from pycountpanel.interfaces.command import _commands

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(getattr(_commands, arguments.command)(arguments))
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (CountPanelError, OSError, MemoryError) as error:
        print(f"pycountpanel: error: {in_flags(str(error)) or 'out of memory'}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
