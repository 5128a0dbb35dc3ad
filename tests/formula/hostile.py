"""Strategies for text that tries to break out of a formula, and a watch on what runs."""

import sys
from contextlib import contextmanager

from hypothesis import strategies as st

PIECES = [
    *[
        "x",
        "z",
        "g",
        "p",
        "y",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "**",
        "~",
        "|",
        "&",
        "!",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
        ",",
        ".",
        "=",
        "==",
        ">",
        "`",
        "'",
        '"',
        "\\",
        "\\'",
        '\\"',
        "#",
        ";",
        "@",
        "%in%",
    ],
    *[
        "I(",
        "C(",
        "Q(",
        "log(",
        "lag(",
        "diff(",
        "gmm(",
        "offset(",
        "poly(",
        "bs(",
        "cr(",
        "scale(",
        "ifelse(",
        "hashed(",
        "np.add(",
    ],
    *[
        "contr.treatment",
        "contr.custom(",
        "Treatment(",
        "Sum",
        ".__init__",
        ".__globals__",
        ".__class__",
        "np",
        "np.load(",
    ],
    *[
        "open(",
        "__import__(",
        "eval(",
        "lambda",
        "for",
        "in",
        "if",
        "not",
        "None",
        "True",
        "f'",
        "_state=",
        "levels=",
        "df=",
        "out=",
    ],
    *[
        "0",
        "1",
        "2",
        "-1",
        "1e999",
        "9**9**9",
        "0:2",
        "2:",
        "99999999999999999999",
        "t0",
        "f0",
        "b0",
        "_col0_",
        "'a'",
        "\n",
        "\x00",
        "é",
        "\uff58",
    ],
]
ESCAPES = [
    r"""I(x + ["\"", open('ran', 'w'), "\"", 0][3])""",
    "I(x + [contr.treatment.__init__.__globals__['__builtins__']['open']('ran', 'w'), 0][1])",
    "x` + I(open('ran', 'w')) + `x",
    "x') + I(open('ran', 'w')) + Q('x",
    "{(lambda: open('ran', 'w'))()}",
    "I(f'{open(1)}')",
    "C(g, [c for c in ().__class__.__mro__])",
    "hashed(g, 3, hash_func=open)",
    "np.add(x, z, x)",
]

noise = st.lists(st.sampled_from(PIECES), min_size=1, max_size=8).map("".join)
leaves = st.sampled_from(
    [
        "x",
        "z",
        "g",
        "p",
        "y",
        "0",
        "1",
        "2",
        "-1",
        "0.5",
        "1e999",
        "'a'",
        "None",
        "True",
        "Sum",
        "contr.SAS",
        "[]",
        "()",
    ]
)
functions = st.sampled_from(
    [
        "I",
        "C",
        "log",
        "lag",
        "diff",
        "poly",
        "bs",
        "cr",
        "cc",
        "scale",
        "center",
        "ifelse",
        "hashed",
        "exp10",
        "Treatment",
        "Poly",
        "Helmert",
        "offset",
        "contr.custom",
        "np.clip",
        "np.round",
        "np.gcd",
        "np.isnat",
        "np.ldexp",
        "np.maximum",
        "gmm",
    ]
)
keywords = st.sampled_from(
    ["", "", "", *(f"{w}=" for w in ["df", "knots", "levels", "degree", "base"])]
)
# Mostly well formed, so that it gets past the parser and reaches the functions.
wellformed = st.recursive(
    leaves,
    lambda inner: (
        st.builds("{}({})".format, functions, inner)
        | st.builds("{}({}, {}{})".format, functions, inner, keywords, inner)
        | st.builds("{}({}, {}, {}{})".format, functions, inner, inner, keywords, inner)
        | st.builds(
            "{} {} {}".format,
            inner,
            st.sampled_from(["+", "-", "*", "/", ":", "^", "==", ">", "&"]),
            inner,
        )
        | st.builds("[{}, {}]".format, inner, inner)
        | st.builds("{{{}: {}}}".format, inner, inner)
    ),
    max_leaves=5,
)
hostile = st.one_of(
    noise, wellformed, st.builds("{}{}".format, st.sampled_from(ESCAPES), st.just("") | noise)
)

_watching = []


def _audit(event, arguments):
    if _watching and event == "exec" and arguments[0].co_filename.startswith("<"):
        # A late import may build a dataclass or a named tuple, which no user's text enters.
        frame = sys._getframe(1)
        while frame and frame.f_code.co_name != "_find_and_load":
            frame = frame.f_back
        if frame is None:
            _watching.append(arguments[0].co_names)


sys.addaudithook(_audit)


@contextmanager
def running_no_code():
    """Fail if any text is executed as Python, even a harmless one."""
    _watching[:] = [None]
    try:
        yield
    finally:
        ran, _watching[:] = _watching[1:], []
    assert not ran
