"""The timed work. Each function runs in a process of its own, so that its memory is its own."""

import os
import resource
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pybjme
from benchmarks import guessing, waves
from benchmarks.real_data import on_their_factor

ROOT = Path(__file__).parents[1]


@dataclass(frozen=True)
class Case:
    """A data set: SPI if `n_respondents` is 0, and otherwise the paper's design."""

    n_respondents: int
    n_items: int
    n_factors: int
    n_categories: int = 4
    observed: float = 1.0

    def __str__(self) -> str:
        size = f"{self.n_respondents or 4000:,} × {self.n_items:,}, K = {self.n_factors}"
        extras = ", binary" * (self.n_categories == 2) + f", {self.observed:.0%} observed" * (
            self.observed < 1
        )
        return "SPI, " * (self.n_respondents == 0) + size + extras

    @property
    def n_cells(self) -> float:
        """The number of observed cells."""
        return (self.n_respondents or 4000) * self.n_items * self.observed

    def load(self, item_type: str = "graded") -> tuple[Any, pd.DataFrame]:
        """The responses, and the true loadings or SPI's key."""
        if self.n_respondents == 0:
            spi = pybjme.datasets.load_spi(facets=self.n_factors > 5)
            return spi.responses, spi.key
        truth = pybjme.simulate(
            self.n_respondents, self.n_items, self.n_factors, self.n_categories, item_type=item_type
        )
        if self.observed == 1:
            return truth.responses, truth.loadings
        rng = np.random.default_rng(0)
        rows, items = np.nonzero(rng.random(truth.responses.shape, np.float32) < self.observed)
        names = pd.Categorical.from_codes(items, truth.responses.columns)
        answers = truth.responses.to_numpy()[rows, items]
        long = pd.DataFrame({"respondent": rows, "item": names, "response": answers})
        return pybjme.Responses.from_long(long), truth.loadings


def median_seconds(work: Callable[[], Any], budget: float = 3.0) -> float:
    """The median of as many runs as the budget allows, from one to fifteen."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 15:
        times.append(timeit.timeit(work, number=1))
    return statistics.median(times)


def peak_gigabytes() -> float:
    """The peak resident memory of the process."""
    status = Path("/proc/self/status")
    if status.exists():  # ru_maxrss would include the parent's peak here
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def whole_analysis(responses: Any, n_factors: int, **options: Any) -> tuple[pybjme.Fit, float]:
    """A fit with its standard errors, log-likelihood and SRMR, and the seconds of the fit alone."""
    began = time.perf_counter()
    fit = pybjme.fit(responses, n_factors, progress=False, **options)
    seconds = time.perf_counter() - began
    for name in ("loadings_se", "log_likelihood", "srmr"):
        getattr(fit, name)
    return fit, seconds


def time_analysis(case: Case, **options: Any) -> dict:
    """The time, memory and accuracy of a warm, whole analysis."""
    responses, target = case.load(options.get("item_type", "graded"))
    warm_up = Case(1000, 100, 4, observed=0.25 if case.observed < 1 else 1)
    whole_analysis(warm_up.load()[0], 4, **options)
    found, of_fits = [], []

    def work() -> None:
        fit, seconds = whole_analysis(responses, case.n_factors, threads=2, **options)
        found[:] = [fit.loadings]
        of_fits.append(seconds)

    seconds = median_seconds(work)
    if case.n_respondents:
        errors = pybjme.metrics.recovery(found[0], target)
        accuracy = f"misselection {errors.msr:.4f}, RMSE {errors.loadings_error:.3f}"
    else:
        accuracy = f"{on_their_factor(found[0], target)} of {len(target)} items as keyed"
    times = {"whole": seconds, "fit": statistics.median(of_fits)}
    return times | {"peak": peak_gigabytes(), "accuracy": accuracy}


def time_surveys(case: Case) -> dict[str, tuple[float, float]]:
    """The best seconds of a whole analysis with an option and without. They take turns."""
    responses, n, rng = case.load()[0], case.n_respondents, np.random.default_rng(0)
    scores, clusters = pybjme.fit(responses, case.n_factors).scores, rng.integers(2000, size=n)
    design = {"sampling_weights": rng.lognormal(0, 0.5, n), "clusters": clusters}
    options = {
        "": {},
        "ten covariates": {
            "covariates": rng.normal(size=(n, 10)) + 0.2 * scores[["F1"]].to_numpy()
        },
        "weights, 2,000 clusters and 80 strata": design | {"strata": clusters % 80},
    }
    works = [partial(whole_analysis, responses, case.n_factors, **own) for own in options.values()]
    plain, *others = np.min([[timeit.timeit(w, number=1) for w in works] for _ in range(4)], axis=0)
    return {name: (own, plain) for name, own in zip(list(options)[1:], others, strict=True)}


def time_choosing(case: Case) -> dict[str, float]:
    """The seconds of a fit with "auto" and of `explore`. They take turns."""
    responses = case.load()[0]
    works = {
        "auto": partial(pybjme.fit, responses, "auto", progress=False),
        "explore": partial(pybjme.explore, responses, progress=False),
    }
    times = [[timeit.timeit(work, number=1) for work in works.values()] for _ in range(6)]
    return dict(zip(works, np.median(times[1:], axis=0).tolist(), strict=True))


def time_scoring(n_respondents: int, method: str) -> dict:
    """The time and memory of a bank's scores, for 30 items as steep as those of clinical banks."""
    rng = np.random.default_rng(0)
    slopes, first = rng.uniform(1.5, 4, 30), rng.normal(-0.3, 0.5, 30)
    difficulties = first[:, None] + 0.75 * np.arange(4)
    table = pd.DataFrame(np.c_[slopes, difficulties], columns=["a", "b1", "b2", "b3", "b4"])
    bank = pybjme.item_bank(table, [1, 2, 3, 4, 5])
    theta = rng.normal(size=n_respondents)
    answers = pd.DataFrame(
        {
            item: np.digitize(theta + rng.logistic(size=n_respondents) / a, b).astype(np.int8) + 1
            for item, a, b in zip(bank.items, slopes, difficulties, strict=True)
        }
    )
    one = answers.iloc[0].to_dict()
    bank.score(one, method)
    cpu_seconds = []

    def work() -> None:
        began = time.process_time()
        bank.score(one if n_respondents == 1 else answers, method, se=True)
        cpu_seconds.append(time.process_time() - began)

    seconds = median_seconds(work)
    return {"seconds": seconds, "cpu": statistics.median(cpu_seconds), "peak": peak_gigabytes()}


def time_guessing(case: Case) -> dict[str, float]:
    """The seconds of a whole analysis with guessing and without, which take turns, and the peak."""
    answers = _with_guessing(case)
    for item_type in ("3pl", "graded"):
        whole_analysis(answers.iloc[:1000, :30], case.n_factors, item_type=item_type)
    works = {
        item_type: partial(whole_analysis, answers, case.n_factors, threads=2, item_type=item_type)
        for item_type in ("3pl", "graded")
    }
    times = [[median_seconds(work, 1) for work in works.values()] for _ in range(3)]
    seconds = dict(zip(works, np.median(times, axis=0).tolist(), strict=True))
    return seconds | {"peak": peak_gigabytes()}


def time_mirt_guessing(case: Case) -> float:
    """The seconds of mirt's one-factor 3PL with its standard errors, or NaN without a current R."""
    current_r = ROOT / "tools" / "current-r"
    if subprocess.run([current_r, "has"], check=False).returncode:
        return np.nan
    items = f"1-{case.n_items}"
    script = (
        f"x <- read.csv('x.csv'); model <- 'F = {items}\\nPRIOR = ({items}, g, norm, -1.4, 0.55)'; "
        "invisible(loadNamespace('mirt')); "
        "cat(system.time(mirt::mirt(x, model, '3PL', SE = TRUE, verbose = FALSE))[['elapsed']])"
    )
    with tempfile.TemporaryDirectory() as folder:
        _with_guessing(case).to_csv(Path(folder, "x.csv"), index=False)
        Path(folder, "time.R").write_text(script)
        printed = subprocess.check_output([current_r, "run", "Rscript", "time.R"], cwd=folder)
    return float(printed.split()[-1])


def _with_guessing(case: Case) -> pd.DataFrame:
    """Right and wrong answers of the case's size, with asymptotes of 0.2."""
    return guessing.draw(0, case.n_respondents, case.n_items, case.n_factors, 0.3, (0.2, 0.2))[0]


def time_waves(n_waves: int) -> dict:
    """The time and memory of a whole analysis of 2,000 respondents, 20 items and two traits."""
    options = {"waves": "wave", "respondent": "id", "threads": 2}
    whole_analysis(waves.draw(waves.Design(), 0).data, 2, **options)
    data = waves.draw(waves.Design(2000, 20, 2, n_waves, has_dropout=False), 0).data
    of_fits = []
    seconds = median_seconds(lambda: of_fits.append(whole_analysis(data, 2, **options)[1]))
    return {"whole": seconds, "fit": statistics.median(of_fits), "peak": peak_gigabytes()}


def time_threads(*cases: Case) -> dict[str, tuple[float, float]]:
    """The best seconds on one and on two threads, of an analysis and of work that shares nothing.

    The two take turns, as a shared machine's second core comes and goes.
    """
    matrix = np.ones((800, 800), np.float32)

    def analysis(case: Case, responses: Any, threads: int) -> None:
        whole_analysis(responses, case.n_factors, threads=threads)

    def unshared(threads: int) -> None:
        with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
            list(pool.map(lambda _: [(matrix @ matrix).sum() for _ in range(20)], range(2)))

    works = {
        f"one thread against two; {case}": partial(analysis, case, case.load()[0]) for case in cases
    } | {
        "one thread against two; independent matrix products, for the machine's limit": unshared,
    }
    return {
        name: tuple(
            np.min(
                [[timeit.timeit(partial(work, n), number=1) for n in (1, 2)] for _ in range(7)],
                axis=0,
            )
        )
        for name, work in works.items()
    }


def time_psych(responses: pd.DataFrame, n_factors: int) -> float:
    """The seconds of `psych::fa(cor = "poly")` on one core."""
    with tempfile.TemporaryDirectory() as folder:
        responses.to_csv(Path(folder, "x.csv"), index=False)
        script = (
            "options(mc.cores = 1); library(psych); library(GPArotation); x <- read.csv('x.csv'); "
            f"cat(system.time(fa(x, {n_factors}, cor = 'poly'))[['elapsed']])"
        )
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, check=True
        )
    return float(done.stdout.split()[-1])


def time_beside_psych(responses: pd.DataFrame, n_factors: int) -> tuple[float, float]:
    """The median seconds of a warm, whole analysis and of psych's estimates. They take turns."""
    ours = partial(whole_analysis, responses, n_factors, threads=2)
    ours()
    times = [(median_seconds(ours, 1), time_psych(responses, n_factors)) for _ in range(3)]
    return tuple(np.median(times, axis=0))


def time_bjme(case: Case) -> dict[str, dict]:
    """The seconds and the accuracy of the paper's estimator on SPI, with its cross-validation."""
    (responses, key), rows = case.load(), {}
    estimators = {
        "`refine=False`": partial(pybjme.fit, refine=False),
        "`fit_published`": pybjme.fit_published,
    }
    for name, estimator in estimators.items():
        estimator(responses[:200], 2, penalty=10.0, progress=False)
        fits = []

        def work(estimator: Callable[..., pybjme.Fit] = estimator, fits: list = fits) -> None:
            fits.append(estimator(responses, case.n_factors, threads=2, progress=False))

        rows[name] = {
            "seconds": median_seconds(work),
            "λ": fits[0].penalty,
            "items as keyed": f"{on_their_factor(fits[0].loadings, key)} of {len(key)}",
        }
    return rows


def compare(case: Case, methods: tuple[str, ...], **options: Any) -> pd.DataFrame:
    """The table of `pybjme.r.compare`, with accuracy against the truth or SPI's key."""
    responses, target = case.load()
    pybjme.fit(responses, case.n_factors, progress=False)
    truth = target if case.n_respondents else None
    return pybjme.r.compare(responses, case.n_factors, methods, truth=truth, **options).table


def time_python_mirt(case: Case) -> tuple[float, str]:
    """The seconds of PyPI's mirt with its standard errors, or NaN, and a note.

    It gets nine nodes a factor, as its default of 21 takes many minutes with three factors.
    """
    if find_spec("mirt") is None:
        return np.nan, "It is not installed; `pip install mirt` adds it."
    script = (
        "import mirt, numpy, timeit; answers = numpy.load('x.npy'); "
        f"work = lambda: mirt.fit_mirt(answers, 'GRM', {case.n_factors}, n_quadpts=9); "
        "print(timeit.timeit(work, number=1))"
    )
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "x.npy"), case.load()[0].to_numpy(int))
        printed = subprocess.check_output([sys.executable, "-c", script], cwd=folder)
    return float(printed.split()[-1]), f"mirt {version('mirt')}, nine nodes a factor"


def _as_installed(folder: str) -> dict[str, str]:
    """An environment in which Python keeps its bytecode, as it has that of an installed package."""
    return os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": folder}


def _run(command: list, **options: Any) -> float:
    began = time.perf_counter()
    subprocess.run(command, capture_output=True, check=True, **options)
    return time.perf_counter() - began


def time_first_fit() -> float:
    """The seconds of a default fit in a new process, with nothing compiled yet."""
    command = [sys.executable, "-c", "import pybjme; pybjme.fit('questionnaire.csv', 3)"]
    with tempfile.TemporaryDirectory() as folder:
        environments = [
            _as_installed(folder) | {"NUMBA_CACHE_DIR": f"{folder}/{n}"} for n in range(3)
        ]
        return statistics.median(_run(command, cwd=ROOT / "data", env=own) for own in environments)


def time_new_processes(case: Case) -> dict[str, float]:
    """The seconds of the command with its report, and of the first call in a new R session."""
    in_r = (
        f"pkgload::load_all('{(ROOT / 'r_bridge').as_posix()}', quiet = TRUE); "
        f"x <- read.csv('x.csv'); cat(system.time(bjme(x, {case.n_factors}))[['elapsed']])"
    )
    command = [sys.executable, "-m", "pybjme", "fit", "x.csv", "--factors", str(case.n_factors)]
    with tempfile.TemporaryDirectory() as folder:
        case.load()[0].to_csv(Path(folder, "x.csv"), index=False)
        environment = _as_installed(folder) | {"RETICULATE_PYTHON": sys.executable}
        command += ["--out", "out", "--overwrite"]
        of_command = [_run(command, cwd=folder, env=environment) for _ in range(5)]
        printed = [
            subprocess.check_output(["Rscript", "-e", in_r], cwd=folder, env=environment)
            for _ in range(3)
        ]
    return {
        "the command with its report": statistics.median(of_command),
        "R's first call": statistics.median(float(text.split()[-1]) for text in printed),
    }
