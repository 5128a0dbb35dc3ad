import html
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import docx
import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pycountpanel as cp
from tests.helpers import qd, quiet


def test_a_replaced_file_keeps_its_permissions_and_a_read_only_one_stays(panel, tmp_path):
    fit, path = qd(panel).fit(), tmp_path / "fit.json"
    path.touch(0o640)
    fit.save(path)
    assert path.stat().st_mode & 0o777 == 0o640
    with pytest.raises(cp.DataError, match="unpacks to"):
        cp.load(path, max_gb=1e-6)
    path.write_text("kept")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        fit.save(path)
    assert path.read_text() == "kept"


@pytest.mark.parametrize("name", ["debt:equity", "a[1]", "<b>R&D</b>", "a::b"])
def test_names_and_captions_stay_text(panel, tmp_path, name):
    table = cp.compare([qd(panel.rename(columns={"x": name}), f"y ~ `{name}`").fit()])
    words = {"caption": "<i>R&D 5%", "notes": "<u>_#"}
    page, latex = table.to_html(**words), table.to_latex(**words)
    assert all(text in html.unescape(page) for text in (name, *words.values()))
    assert not any(tag in page for tag in ("<b>R", "<i>R", "<u>"))
    assert r"R\&D 5\%" in latex and r"\_\#" in latex and "times" not in latex
    table.to_word(tmp_path / "t.docx", **words)
    assert name in [row.cells[0].text for row in docx.Document(tmp_path / "t.docx").tables[0].rows]
    assert "renamed" in table.to_latex(labels={name: "renamed"})


@quiet
def test_threads_give_blas_its_threads_back():
    with threadpool_limits(2), joblib.parallel_config("threading"):
        before = threadpool_info()
        cp.monte_carlo(cp.simulate.Feedback(50, 4), {"qd": lambda d: qd(d).fit()}, 80, n_jobs=4)
        assert threadpool_info() == before


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_killed_run_leaves_no_workers(tmp_path):
    code = """if True:
        import os, time, pycountpanel as cp
        def slow(_):
            open(str(os.getpid()), "w").close()
            time.sleep(60)
        cp.monte_carlo(cp.simulate.Feedback(9, 4), {"slow": slow}, 100, n_jobs=2, progress=False)"""

    def wait_for(condition):
        deadline = time.monotonic() + 60
        while not condition() and time.monotonic() < deadline:
            time.sleep(0.1)
        return condition()

    def is_running(pid):
        state = Path("/proc", pid, "stat")
        return state.exists() and ") Z " not in state.read_text()

    with subprocess.Popen([sys.executable, "-c", code], cwd=tmp_path) as run:
        started = wait_for(lambda: len(os.listdir(tmp_path)) == 2)
        run.send_signal(signal.SIGKILL)
    assert started and wait_for(lambda: not any(map(is_running, os.listdir(tmp_path))))
