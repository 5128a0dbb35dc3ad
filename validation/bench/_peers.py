"""Time each case beside its peer, in alternating turns so that both meet the same machine."""

import contextlib
import io
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pycountpanel as cp

INDEX = ("unit", "period")
Timed = tuple[float, np.ndarray]


@dataclass(frozen=True)
class Case:
    name: str
    peer_name: str
    ours: Callable[[], Any]
    peer: Callable[[], Timed]
    at_least: int
    aim: int


def timed(fit: Callable[[], Any]) -> Timed:
    """From the long table to the standard errors."""
    started = time.perf_counter()
    result = fit()
    assert result.std_errors.notna().all()
    seconds = time.perf_counter() - started
    return seconds, result.params.drop("dispersion", errors="ignore").to_numpy()


@contextlib.contextmanager
def _r_peer(tables: dict[str, pd.DataFrame]) -> Iterator[Callable[[str], Timed]]:
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            table.to_csv(Path(folder, f"{name}.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), folder]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as r:

            def run(name: str) -> Timed:
                assert r.stdin and r.stdout
                print(name, file=r.stdin, flush=True)
                seconds, *estimates = map(float, r.stdout.readline().split())
                return seconds, np.array(estimates)

            yield run


def _pydynpd(data: pd.DataFrame) -> Timed:
    from pydynpd import regression

    data = data.copy()
    started = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = regression.abond("y L1.y | gmm(y, 2:99) | nolevel", data, list(INDEX))
    return time.perf_counter() - started, fit.models[0].regression_table["coefficient"].to_numpy()


def _pyfixest(data: pd.DataFrame) -> Timed:
    import pyfixest

    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit = pyfixest.fepois("y ~ x | unit", data, vcov={"CRV1": "unit"})
        fit.se()
    return time.perf_counter() - started, fit.coef().to_numpy()


def _cases(tables: dict[str, pd.DataFrame], in_r: Callable[[str], Timed]) -> list[Case]:
    zips, feedback, linear = tables["zip"], tables["feedback"], tables["linear"]

    # R's gmm starts from the identity weight, so ours does too.
    def psi(method: str) -> Any:
        model = cp.FixedEffectsZIP("y ~ x | w", zips, index=INDEX, moments="psi", constant=False)
        return model.fit(method, first_weight="identity")

    def qd() -> Any:
        return cp.CountPanel("y ~ x", feedback, index=INDEX, feedback=1).fit(
            first_weight="identity"
        )

    def arellano_bond() -> Any:
        return cp.ArellanoBond("y ~ lag(y, 1)", linear, index=INDEX, constant=False).fit()

    def pooled(distribution: str = "poisson") -> Any:
        return cp.PooledZIP("y ~ x | w", zips, distribution=distribution).fit(vcov="classical")

    def within() -> Any:
        return cp.WithinPoisson("y ~ x", feedback, index=INDEX).fit()

    linear_name = "Arellano-Bond, two-step"
    return [
        Case(
            "ZIP PSI, two-step",
            "gmm::gmm",
            partial(psi, "twostep"),
            partial(in_r, "psi_gmm"),
            20,
            50,
        ),
        Case("ZIP PSI, EL", "gmm::gel", partial(psi, "el"), partial(in_r, "psi_el"), 20, 50),
        Case("Pooled ZIP", "pscl::zeroinfl", pooled, partial(in_r, "pooled_zip"), 15, 50),
        Case(
            "Pooled negbin",
            "pscl::zeroinfl",
            partial(pooled, "negbin"),
            partial(in_r, "negbin"),
            15,
            50,
        ),
        Case("Linear feedback qd, two-step", "gmm::gmm", qd, partial(in_r, "qd"), 10, 25),
        Case(linear_name, "plm::pgmm", arellano_bond, partial(in_r, "pgmm"), 50, 150),
        Case(linear_name, "pydynpd", arellano_bond, partial(_pydynpd, linear), 2, 5),
        Case("WG", "pyfixest fepois", within, partial(_pyfixest, feedback), 2, 5),
    ]


def against_peers(rounds: int) -> pd.DataFrame:
    tables = {
        "zip": cp.simulate.ZeroInflated(10_000, 8).draw(1),
        "feedback": cp.simulate.Feedback(10_000, 8).draw(1),
        "linear": cp.simulate.DynamicLinear(10_000, 7).draw(1),
    }
    rows = []
    with _r_peer(tables) as in_r:
        for case in _cases(tables, in_r):
            # The first turn pays for imports and compilation on both sides, and is not counted.
            gap = np.abs(timed(case.ours)[1] - case.peer()[1]).max()
            ours, peer = [], []
            for _ in range(rounds):
                peer.append(case.peer()[0])
                ours += [timed(case.ours)[0] for _ in range(3)]
            ratio = np.median(peer) / np.median(ours)
            rows.append(
                {
                    "Case": case.name,
                    "Peer": case.peer_name,
                    "Peer, ms": f"{1e3 * np.median(peer):,.0f}",
                    "Ours, ms": f"{1e3 * np.median(ours):.1f}",
                    "Ratio": f"{ratio:.1f}x",
                    "Floor": f"{case.at_least}x, {'met' if ratio >= case.at_least else 'MISSED'}",
                    "Aim": f"{case.aim}x, {'met' if ratio >= case.aim else 'not met'}",
                    "Estimates differ by": f"{gap:.0e}" + (" (TOO FAR)" if gap > 2e-3 else ""),
                }
            )
            print(*rows[-1].values(), sep="  ", flush=True)
    return pd.DataFrame(rows)
