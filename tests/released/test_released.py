"""What was written against a release, or saved by one, keeps working."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import pybjme
from pybjme._api.fit import from_bytes
from pybjme._saving import to_bytes
from pybjme.metrics import align

HERE = Path(__file__).parent
SAVED = HERE / "saved_by_0_1"  # by commit a245821, and never to be made again
THEN = json.loads((SAVED / "figures.json").read_text())


def test_a_program_for_0_1_runs_and_finds_what_it_found(tmp_path):
    done = subprocess.run(
        [sys.executable, HERE / "program_0_1.py", tmp_path], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for name, now in json.loads((tmp_path / "figures.json").read_text()).items():
        for same in ("method", "shape", "joint", "n_parameters"):
            assert now[same] == THEN[name][same], (name, same)
        if name == "default":
            # Ten items leave two sets of zeros with the same BIC, and either may be found.
            assert now["bic"] == pytest.approx(THEN[name]["bic"], abs=2)
            assert now["srmr"] < THEN[name]["srmr"] + 0.005
        else:
            np.testing.assert_allclose(now["loadings"], THEN[name]["loadings"], atol=0.12)
    assert (tmp_path / "scores.csv").read_text().count("\n") == 301


@pytest.mark.parametrize("name", THEN)
def test_a_fit_saved_by_0_1_opens_whole(name, tmp_path):
    truth, then = pybjme.simulate(300, 10, 2, 3, 0.3, 4), THEN[name]
    answers = truth.responses.mask(np.random.default_rng(0).random((300, 10)) < 0.05, 9)
    opened = pybjme.load(SAVED / f"{name}.bjme")
    for fit in (opened, from_bytes(to_bytes(opened))):
        assert align(fit.loadings, truth.loadings).to_numpy().tolist() == then["loadings"]
        np.testing.assert_allclose(fit.score(answers[:3], se=True), then["scores"], atol=1e-3)
        for figure in ("bic", "srmr", "n_parameters", "penalty"):
            assert getattr(fit, figure) == pytest.approx(then[figure])
        assert (fit.method, fit.joint.method) == (then["method"], then["joint"])
    opened.report(tmp_path / "report.html")
    assert "item10" in (tmp_path / "report.html").read_text("utf-8")
