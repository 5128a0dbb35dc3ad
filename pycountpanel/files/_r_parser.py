"""Parse R's serialisation with rdata, within the size limit and past what fitted models hold."""

import warnings
from functools import partial
from importlib import import_module
from typing import Any

import numpy as np

from pycountpanel._extras import require
from pycountpanel.files._source import Source

# Types that rdata lacks, each with one of the same layout that it has: an unbound value and the
# base namespace as the global environment, a package as a namespace, and raw bytes as text.
_STAND_INS = {252: 253, 250: 253, 248: 249, 247: 249, 24: 9}


def _lenient_parser() -> Any:
    special = {kind.value for kind in import_module("rdata.parser._parser").BYTECODE_SPECIAL_SET}
    base: Any = import_module("rdata.parser._xdr").ParserXDR

    class Parser(base):
        at_header = False

        def parse_R_object(self, *lists: Any, info_int: int | None = None) -> Any:
            self.at_header = info_int not in special
            return super().parse_R_object(*lists, info_int=info_int)

        def parse_int(self) -> int:
            value, at_header, self.at_header = int(super().parse_int()), self.at_header, False
            kind = value & 0xFF
            return value - kind + _STAND_INS.get(kind, kind) if at_header else value

    return Parser


def parse(source: Source) -> Any:
    parser, expanded = require("rdata", "files", "Reading R data").parser, [0.0]

    def sequence(build: Any, state: Any) -> Any:
        expanded[0] += 8 * float(state.value[0])  # R stores 1:n as its two ends
        source.check_size(expanded[0])
        return build(state)

    def text_of_numbers(build: Any, state: Any) -> Any:
        """R puts off as.character(), and rdata would then write a missing number as a word."""
        numbers = np.ma.asarray(state.value[0].value)
        values = np.ma.filled(numbers.astype(float), np.nan)
        gaps = np.isnan(values)
        state.value[0].value = np.where(gaps, 0, numbers.data).astype(numbers.dtype)
        info, cells = build(state)
        for place in np.flatnonzero(gaps):
            cells[place].value = None
        return info, cells

    builders = {
        name: partial(sequence, build) if name.startswith(b"compact") else build
        for name, build in parser.DEFAULT_ALTREP_MAP.items()
    }
    builders[b"deferred_string"] = partial(text_of_numbers, builders[b"deferred_string"])
    options = {"expand_altrep": True, "altrep_constructor_dict": builders}
    content = source.path.read_bytes()
    start = 5 * content.startswith(b"RDX")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it expects a suffix, which an unpacked file lacks
        try:
            if content.startswith(b"X\n", start):
                return _lenient_parser()(memoryview(content)[start + 2 :], **options).parse_all()
            return parser.parse_data(content, **options)
        except RecursionError:
            raise NotImplementedError("too many objects, or too deeply nested") from None
        except KeyError as error:
            raise NotImplementedError(f"a vector of the kind {error}") from None
