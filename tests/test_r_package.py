import os
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "r-bridge"


@pytest.mark.r
def test_r_cmd_check_is_clean(tmp_path):
    """This runs the testthat tests, the help pages' examples and the vignette too."""
    # An empty local repository keeps the check from asking the network about dependencies.
    (tmp_path / "src/contrib").mkdir(parents=True)
    (tmp_path / "src/contrib/PACKAGES").touch()
    (tmp_path / "profile").write_text(f'options(repos = c(CRAN = "{tmp_path.as_uri()}"))\n')
    variables = {"RETICULATE_PYTHON": sys.executable, "R_PROFILE_USER": str(tmp_path / "profile")}
    variables |= dict.fromkeys(("_R_CHECK_CRAN_INCOMING_", "_R_CHECK_SYSTEM_CLOCK_"), "false")
    options = {"cwd": tmp_path, "env": os.environ | variables | {"CI": "true"}, "text": True}
    subprocess.run(["R", "CMD", "build", PACKAGE], check=True, **options)
    command = ["R", "CMD", "check", "--as-cran", "--no-manual", *tmp_path.glob("*.tar.gz")]
    output = subprocess.run(command, capture_output=True, **options).stdout
    status = output.rpartition("Status:")[2]
    assert status.strip() == "OK", output
