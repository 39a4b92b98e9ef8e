import gzip
import subprocess
import sys
import warnings

import numpy as np
import pytest

import pybjme


@pytest.fixture(scope="module")
def answers():
    table = pybjme.simulate(300, 10, 2).responses
    table["item1"] = table["item1"].clip(upper=1)
    return table.set_axis([f"p{i}" for i in range(300)])


@pytest.mark.needs_r
@pytest.mark.on_every_r
@pytest.mark.filterwarnings("ignore::pybjme.FitWarning")
@pytest.mark.parametrize("estimator", [pybjme.fit, pybjme.fit_published])
def test_to_r_and_write_rds_hold_the_fit(r, answers, estimator, tmp_path):
    fit = estimator(answers, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", pybjme.FitWarning)
        pybjme.r.write_rds(fit, tmp_path / "fit.rds")
        live = pybjme.r.to_r(fit)
    assert r["identical"](live, r["readRDS"](str(tmp_path / "fit.rds")))[0]
    assert r["inherits"](live, "bjme")[0]
    assert np.array_equal(live.rx2("slopes"), fit.loadings)
    assert np.array_equal(live.rx2("loadings"), fit.standardized_loadings)
    assert np.array_equal(live.rx2("intercepts"), fit.intercepts, equal_nan=True)
    assert list(r["rownames"](live.rx2("scores"))) == list(fit.scores.index)
    assert live.rx2("log_likelihood")[0] == fit.log_likelihood


def test_write_rds_needs_neither_r_nor_any_extra(answers, tmp_path):
    fit = pybjme.fit(answers, 2)
    fit.save(tmp_path / "fit.bjme")
    pybjme.r.write_rds(fit, tmp_path / "here.rds")
    code = (
        "import sys; sys.modules.update(rpy2=None, rdata=None)\n"
        "import pybjme\n"
        "pybjme.r.write_rds(pybjme.load('fit.bjme'), 'there.rds')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    here, there = (gzip.decompress((tmp_path / f"{n}.rds").read_bytes()) for n in ("here", "there"))
    assert here == there


def test_only_a_fit_is_written(answers, tmp_path):
    with pytest.raises(pybjme.InputError, match="not a DataFrame"):
        pybjme.r.write_rds(answers, tmp_path / "fit.rds")
    assert not list(tmp_path.iterdir())
