"""What groups and response styles cost in time. Run it with `python -m benchmarks.groups`."""

import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

import pybjme
from benchmarks.extensions import FIRST_SEED, STYLED, groups_data
from benchmarks.reporting import machine, markdown, publish

# Every item is tested by freeing it from the model that holds all equal, which needs no anchors.
_MIRT_DIF = """
if (!requireNamespace("mirt", quietly = TRUE)) quit()
data <- read.csv(commandArgs(TRUE)[1])
answers <- data[names(data) != "group"]
seconds <- system.time({
  equal <- c("slopes", "intercepts", "free_means", "free_var")
  model <- mirt::multipleGroup(answers, 1, data$group, invariance = equal, verbose = FALSE)
  tests <- mirt::DIF(model, c("a1", "d1", "d2", "d3"), scheme = "drop", verbose = FALSE)
})[["elapsed"]]
cat(seconds, rownames(tests)[p.adjust(tests$p, "BH") < 0.05], sep = "\\n")
"""


def _timed(call: Callable[[], pybjme.Fit], repeats: int) -> tuple[float, pybjme.Fit]:
    """The shortest time, which leaves out compiling, and the fit."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        fit = call()
        seconds.append(time.perf_counter() - start)
    return min(seconds), fit


def _row(case: str, seconds: float, against: str, other: float, remark: str = "") -> dict:
    return {
        "case": case,
        "seconds": seconds,
        "against": against,
        "its seconds": other,
        "ratio": seconds / other,
        "remark": remark,
    }


def _three_groups() -> dict:
    answers, groups, *_ = groups_data(FIRST_SEED, 0.2, "evenly", "")
    fit = partial(pybjme.fit, answers, 3, progress=False)
    seconds, pooled = _timed(partial(fit, groups=groups), 5)[0], _timed(fit, 5)[0]
    return _row("3 groups of 700, 30 items, K = 3", seconds, "one group", pooled)


def _beside_mirt() -> dict:
    truth = pybjme.simulate(2100, 12, 1, seed=FIRST_SEED, n_groups=3, dif=0.1)
    call = partial(pybjme.fit, truth.responses, 1, groups=truth.groups, progress=False)
    (seconds, fit), lines = _timed(call, 3), []
    if shutil.which("Rscript"):
        with tempfile.TemporaryDirectory() as folder:
            script, data = Path(folder, "dif.R"), Path(folder, "answers.csv")
            script.write_text(_MIRT_DIF)
            truth.responses.assign(group=truth.groups).to_csv(data, index=False)
            lines = subprocess.check_output(["Rscript", script, data], text=True).split()
    case, peer = "3 groups of 700, 12 items, K = 1", "mirt's `DIF()`"
    if not lines:
        return _row(case, seconds, peer, np.nan, "mirt is not installed")
    true = set(truth.dif.columns[truth.dif.any()])
    found = [
        f"{name} flags {len(items & true)} of {len(true)} items and {len(items - true)} others"
        for name, items in (("pybjme", set(fit.dif["item"])), ("mirt", set(lines[1:])))
    ]
    return _row(case, seconds, peer, float(lines[0]), "; ".join(found))


def _fifty_groups() -> list[dict]:
    truth = pybjme.simulate(100_000, 60, 5, seed=FIRST_SEED, n_groups=50, dif=0.05)
    call = partial(pybjme.fit, truth.responses, 5, progress=False)
    pooled, (seconds, fit) = _timed(call, 2)[0], _timed(partial(call, groups=truth.groups), 2)
    case = "50 groups of 2,000, 60 items, K = 5"
    found = [_row(case, seconds, "one group", pooled)]
    if find_spec("distributed") is None:
        return [*found, _row(f"{case}, on Dask", np.nan, "threads", seconds, "Dask is absent")]
    from distributed import Client

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
        on_dask, other = _timed(partial(call, groups=truth.groups, client=client), 1)
        effects = ["item", "group", "parameter", "factor"]
        is_same = fit.dif[effects].equals(other.dif[effects])
    difference = np.abs(fit.group_means - other.group_means).to_numpy().max()
    remark = f"{'the same' if is_same else 'other'} effects; means differ by {difference:.1g}"
    return [*found, _row(f"{case}, on Dask", on_dask, "threads", seconds, remark)]


def _styles() -> dict:
    design = replace(STYLED["acquiescence"], careless=0.05)
    fit = partial(pybjme.fit, design.draw(FIRST_SEED).responses, 5, progress=False)
    seconds, default = _timed(partial(fit, response_styles=True), 5)[0], _timed(fit, 5)[0]
    return _row("both response styles, 1,000 × 40, K = 5", seconds, "the default", default)


def rows() -> list[dict]:
    """Each case's time beside that of what it is measured against."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [_three_groups(), _beside_mirt(), *_fifty_groups(), _styles()]


if __name__ == "__main__":
    publish("groups", f"{markdown(rows())}\n\n{machine()}", None)
