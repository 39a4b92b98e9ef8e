"""How each public call grows with the data: `python -m benchmarks.growth [--write] [calls]`.

Every call is timed at a usual size, and at ten times the respondents, the items and the groups.
"""

import argparse
import copy
import io
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pybjme
from benchmarks import waves
from benchmarks.reporting import figure, markdown, publish
from pybjme import plots

N_FACTORS = 3
_BUDGET = 0.1  # CPU seconds, for which a quick call is repeated
_WORTH_A_ROW = 0.02  # CPU seconds, at any of the sizes


@dataclass(frozen=True)
class Size:
    """The size of a data set."""

    n_respondents: int = 2000
    n_items: int = 30
    n_groups: int = 5


USUAL = Size()
TENFOLD = {
    "respondents": replace(USUAL, n_respondents=20_000),
    "items": replace(USUAL, n_items=300),
    # The groups keep their size, so this has ten times the respondents too.
    "groups": replace(USUAL, n_respondents=20_000, n_groups=50),
}


class Study:
    """Simulated answers of one size, and the options of one `kind` of fit to them."""

    def __init__(self, kind: str, size: Size, folder: Path) -> None:
        self.size, self.folder = size, folder
        self.n_factors = 1 if kind in ("one factor", "key") else N_FACTORS
        self.simulate = partial(pybjme.simulate, size.n_respondents, size.n_items, self.n_factors)
        self.answers = self.simulate().responses
        self.options: dict[str, Any] = {}
        rng, n = np.random.default_rng(0), size.n_respondents
        if kind == "groups":
            self.options = {"groups": np.arange(n) % size.n_groups}
        elif kind == "covariates":
            self.options = {"covariates": pd.DataFrame(rng.normal(size=(n, 3)), columns=[*"xyz"])}
        elif kind == "survey":
            weights, clusters = rng.gamma(8, size=n), np.arange(n) // 20
            self.options = {"sampling_weights": weights, "clusters": clusters}
        elif kind == "styles":
            self.answers = self.simulate(acquiescence=0.5, careless=0.05).responses
            self.options = {"response_styles": True}
        elif kind == "facets":
            self.answers = self.simulate(facets=(3,) * (size.n_items // 10)).responses
            self.options = {"facets": True}
        elif kind == "key":
            is_right = self.answers > self.answers.mean()
            self.answers = pd.DataFrame(
                rng.choice([*"BCD"], is_right.shape), None, is_right.columns
            )
            self.answers = self.answers.mask(is_right, "A")
            self.options = {"key": ["A"] * size.n_items, "item_type": "3pl"}
        elif kind == "fixed":
            bank = pybjme.item_bank(self.fit())
            self.options = {"fixed": bank.drop(list(self.answers.columns[::5]))}
        elif kind == "waves":
            # At most 100 items can be repeated.
            design = waves.Design(n, size.n_items // 3, N_FACTORS, n_waves=2, has_arms=True)
            self.answers = waves.draw(design, 0).data
            self.options = {"waves": "wave", "respondent": "id", "groups": "arm"}
        elif kind == "auto":
            self.options = {"n_factors": "auto"}
        elif kind == "second order":
            truth = self.simulate(correlation=0.4)
            self.answers, slopes = truth.responses, truth.loadings
            lines = [f"{name} =~ {' + '.join(slopes.index[slopes[name] != 0])}" for name in slopes]
            lines += [f"G =~ a*{' + '.join(slopes)}", "square := a^2"]
            self.options = {"n_factors": None, "model": "\n".join(lines)}
        elif kind == "joint":
            self.options = {"refine": False}
        self.fitted = self.fit()

    def fit(self, **options: Any) -> pybjme.Fit:
        """A new fit of this kind, with any further options."""
        options = {"n_factors": self.n_factors, **self.options, **options}
        return pybjme.fit(self.answers, threads=1, progress=False, **options)

    @cached_property
    def bank(self) -> pybjme.Bank:
        """The fit's items."""
        return pybjme.item_bank(self.afresh())

    def afresh(self) -> pybjme.Fit:
        """A copy of the fit that has computed nothing yet."""
        return copy.deepcopy(self.fitted)


class Call(NamedTuple):
    """A kind of study, and a function from one to the work that is timed."""

    kind: str
    prepare: Callable[[Study], Callable[[], Any]]


def of_fit(work: Callable[[pybjme.Fit, Study], Any], kind: str = "plain") -> Call:
    """Work on a fit that has computed nothing yet."""
    return Call(kind, lambda study: partial(work, study.afresh(), study))


def of_bank(work: Callable[[pybjme.Bank, Study], Any]) -> Call:
    """Work on a new copy of a bank of one factor."""
    return Call("one factor", lambda study: partial(work, copy.deepcopy(study.bank), study))


def of_answers(function: Callable[..., Any], *arguments: Any, **options: Any) -> Call:
    """A function that takes the answers first."""
    return Call("plain", lambda study: partial(function, study.answers, *arguments, **options))


def plot(name: str, kind: str) -> Call:
    """Make a plot of a fit, with what it has to compute, and render it."""

    def draw(fit: pybjme.Fit, _: Study) -> None:
        getattr(plots, name)(fit)
        plt.savefig(io.BytesIO(), format="png")
        plt.close("all")

    return of_fit(draw, kind)


def loading(study: Study) -> Callable[[], Any]:
    """Save the fit, and return the work of opening it."""
    study.afresh().save(path := study.folder / "saved.bjme")
    return partial(pybjme.load, path)


def comparing(study: Study) -> Callable[[], Any]:
    """The work of comparing the fit with one of a factor fewer."""
    return partial(pybjme.compare_fits, study.afresh(), study.fit(n_factors=N_FACTORS - 1))


# The attributes of a fit that only one kind has. All others are timed on a plain fit.
_ATTRIBUTES = {
    "groups": "groups group_means group_covariances dif dif_impact",
    "covariates": "regression r_squared",
    "styles": "acquiescence acquiescence_slope careless",
    "facets": "facets facet_scores",
    "key": "key distractors guessing guessing_se guessing_prior_share",
    "fixed": "fixed_items population drift",
    "waves": "waves wave_means wave_sds wave_correlations mean_changes change",
    "auto": "factor_choice factor_levels",
    "second order": "second_order_loadings second_order_scores defined",
    "joint": "cv penalty objective",
}
# These only label what `loadings_se` or `mean_changes` computes, and are timed with those.
_SHARE_A_COMPUTATION = (
    "factor_correlations_se intercepts_se item_parameters_se standardized_loadings_se parameters "
    "vcov group_means_se group_covariances_se wave_means_se wave_sds_se wave_correlations_se "
    "change_differences"
)
_KINDS = {name: kind for kind, names in _ATTRIBUTES.items() for name in names.split()}

CALLS = {
    "simulate": Call("plain", lambda study: study.simulate),
    "read_responses": of_answers(pybjme.read_responses),
    "polychoric": of_answers(pybjme.polychoric),
    "explore": of_answers(pybjme.explore, threads=1, progress=False),
    "fit": Call("plain", lambda study: study.fit),
    **{f"fit, {kind}": Call(kind, lambda study: study.fit) for kind in [*_ATTRIBUTES, "survey"]},
    "fit_published": of_answers(pybjme.fit_published, N_FACTORS, penalty=40, threads=1),
    "compare_fits": Call("plain", comparing),
    "load": Call("plain", loading),
    "item_bank": of_fit(lambda fit, _: pybjme.item_bank(fit)),
    **{
        f"Fit.{name}": of_fit(
            lambda fit, _, name=name: getattr(fit, name), _KINDS.get(name, "plain")
        )
        for name in dir(pybjme.Fit)
        if not name.startswith("_") and not callable(getattr(pybjme.Fit, name))
        if name not in _SHARE_A_COMPUTATION.split()
    },
    **{
        f"Fit.{name}, {kind}": of_fit(lambda fit, _, name=name: getattr(fit, name), kind)
        for name in ("loadings_se", "fit_indices")
        for kind in ("groups", "survey")
    },
    "Fit.information": of_fit(lambda fit, _: fit.information()),
    "Fit.invariance": of_fit(lambda fit, _: fit.invariance(), "groups"),
    "Fit.plausible_values": of_fit(lambda fit, _: fit.plausible_values()),
    "Fit.predict_proba": of_fit(lambda fit, _: fit.predict_proba()),
    "Fit.report": of_fit(lambda fit, study: fit.report(study.folder / "report.html")),
    "Fit.report, groups": of_fit(lambda fit, s: fit.report(s.folder / "report.html"), "groups"),
    "Fit.save": of_fit(lambda fit, study: fit.save(study.folder / "fit.bjme")),
    "Fit.score": of_fit(lambda fit, study: fit.score(study.answers, se=True)),
    "Fit.score_table": of_fit(lambda fit, _: fit.score_table(), "one factor"),
    "Fit.short_form": of_fit(lambda fit, _: fit.short_form(10), "one factor"),
    "Fit.stability": of_fit(lambda fit, _: fit.stability(20, progress=False)),
    "Fit.sum_scores": of_fit(lambda fit, _: fit.sum_scores()),
    "Fit.summary": of_fit(lambda fit, _: str(fit.summary())),
    "Bank.drop": of_bank(lambda bank, study: bank.drop([study.answers.columns[0]])),
    "Bank.information": of_bank(lambda bank, _: bank.information()),
    "Bank.item_parameters": of_bank(lambda bank, _: bank.item_parameters),
    "Bank.link": of_bank(lambda bank, _: bank.link(bank)),
    "Bank.save": of_bank(lambda bank, study: bank.save(study.folder / "bank.bjme")),
    "Bank.score": of_bank(lambda bank, study: bank.score(study.answers, se=True)),
    'Bank.score, "wle"': of_bank(lambda bank, study: bank.score(study.answers, "wle", se=True)),
    "Bank.score_table": of_bank(lambda bank, _: bank.score_table()),
    "Bank.short_form": of_bank(lambda bank, _: bank.short_form(10)),
    "plots.loadings": plot("loadings", "plain"),
    "plots.item_map": plot("item_map", "one factor"),
    "plots.group_means": plot("group_means", "groups"),
}


def cpu_seconds(call: Call, study: Study) -> float:
    """The median of one to five runs, each of which starts from nothing."""
    times: list[float] = []
    while sum(times) < _BUDGET and len(times) < 5:
        work = call.prepare(study)
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return statistics.median(times)


def growth(names: list[str], folder: Path) -> list[dict]:
    """A row for each of these calls that is not quick at every size."""
    study_of = cache(partial(Study, folder=folder))
    rows = []
    for name in names:
        call = CALLS[name]
        call.prepare(study_of(call.kind, USUAL))()  # compiles and imports
        usual = cpu_seconds(call, study_of(call.kind, USUAL))
        larger = {
            what: cpu_seconds(call, study_of(call.kind, size))
            for what, size in TENFOLD.items()
            if what != "groups" or call.kind == "groups"
        }
        ratios = {what: f"{larger[what] / usual:.1f}" if what in larger else "" for what in TENFOLD}
        print(name, figure(usual), *ratios.values(), sep="\t", flush=True)
        if max(usual, *larger.values()) >= _WORTH_A_ROW:
            label, comma, variant = name.partition(", ")
            rows.append({"call": f"`{label}`{comma}{variant}", "CPU seconds": usual, **ratios})
    return rows


def main() -> None:
    """Measure, print and, on request, write the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument("calls", nargs="*", help="the beginnings of names, such as Bank or fit")
    arguments = parser.parse_args()
    if arguments.write and arguments.calls:
        parser.error("--write takes all calls")
    for start in arguments.calls:
        if not any(name.startswith(start) for name in CALLS):
            parser.error(f"no call begins with {start!r}")
    names = [name for name in CALLS if name.startswith(tuple(arguments.calls) or "")]
    warnings.simplefilter("ignore", UserWarning)
    plt.switch_backend("agg")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        rows = growth(names, Path(folder))
    if rows:
        publish("tenfold", markdown(rows), "performance.md" if arguments.write else None)


if __name__ == "__main__":
    main()
