"""Reference fits, against which a change of the estimator is judged.

    python -m benchmarks.references freeze before.npz     # before the change
    python -m benchmarks.references compare before.npz    # after it

`--set name=value` gives a constant of `Control` another value, which shows what its rule is worth.
`--real FOLDER` adds questionnaires: NAME.csv.gz with the answers, and NAME_key.csv with the columns
`item` and `scale`.
"""

import argparse
import re
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pybjme
from benchmarks.designs import DESIGNS, Design
from benchmarks.extensions import FIRST_SEED, STYLED, groups_data
from benchmarks.real_data import off_key_zeros, on_their_factor
from pybjme._control import Control
from pybjme.metrics import align, recovery

Figures = dict[str, Any]


class Case(NamedTuple):
    """`measure` takes a function like `pybjme.fit`."""

    name: str
    measure: Callable[[Callable[..., pybjme.Fit]], Figures]


def questionnaires(folder: Path) -> Iterator[Case]:
    """How many items of real data are on their keys, and how many factors are counted."""

    def measure(answers: pd.DataFrame, key: pd.DataFrame, fit: Callable, **options: Any) -> Figures:
        found = fit(answers, key.shape[1], items="*", **options)
        loadings, correlations = found.standardized_loadings, found.factor_correlations.to_numpy()
        return {
            "on key": on_their_factor(loadings, key),
            "zeros": off_key_zeros(loadings, key),
            "largest": loadings.abs().max().max(),
            "correlation": np.abs(np.tril(correlations, -1)).max(),
            "warnings": len(found.warnings),
        }

    def count(answers: pd.DataFrame, key: pd.DataFrame, fit: Callable) -> Figures:
        return {"miss": abs(fit(answers, "auto", items="*").n_factors - key.shape[1])}

    for path in sorted(folder.rglob("*_key.csv")):
        name, key = path.name.removesuffix("_key.csv"), pd.read_csv(path, index_col="item").scale
        data = pd.read_csv(path.with_name(f"{name}.csv.gz"))[key.index], pd.get_dummies(key) * 1
        yield Case(f"real: {name}", partial(measure, *data))
        yield Case(f"with styles: {name}", partial(measure, *data, response_styles=True))
        yield Case(f"auto: {name}", partial(count, *data))


def designs(count: int) -> Iterator[Case]:
    """How well known loadings are recovered, over `count` data sets of each design."""

    def case(name: str, draw: Callable, change: Callable | None = None, share: float = 1) -> Case:
        def measure(fit: Callable) -> Figures:
            rows = []
            for seed in range(FIRST_SEED, FIRST_SEED + max(round(count * share), 1)):
                truth = draw(seed=seed)
                call = {"data": truth.responses, "n_factors": truth.loadings.shape[1]}
                found = fit(**call | (change(truth, np.random.default_rng(seed)) if change else {}))
                used = found.loadings.to_numpy().any(axis=0).sum()
                row = {"factors": used, "warnings": len(found.warnings)}
                if found.n_factors == truth.loadings.shape[1]:
                    errors = recovery(found, truth)
                    row |= {"misselection": errors.msr, "RMSE": errors.loadings_error}
                rows.append(row)
            return pd.DataFrame(rows).mean().to_dict()

        return Case(name, measure)

    def paper(*design: Any, **options: Any) -> Callable:
        return partial(pybjme.simulate, *design, **options)

    def seen(where: Callable) -> Callable:
        return lambda truth, rng: {"data": truth.responses.where(where(truth, rng))}

    for design in [(1000, 30, 3, c, rho) for c in (4, 2) for rho in (0.1, 0.4)]:
        yield case(f"paper: {design}", paper(*design))
    yield case("paper: 500 × 15", paper(500, 15, 3, 4, 0.4))
    yield case("paper: 500 × 30", paper(500, 30, 3, 4, 0.4))
    yield case("large: 50,000 × 18", paper(50_000, 18, 3, 4, 0.4), share=0.1)
    yield case("large: 10,000 × 300", paper(10_000, 300, 10, 4, 0.1), share=0.1)
    for name, design in DESIGNS.items():
        yield case(f"design: {name}", design.draw, share=1 if design.n_respondents < 5000 else 0.1)
    usual = paper(1000, 30, 3, 4, 0.3)
    for k in (4, 7):
        yield case(f"surplus: {k} for 3", usual, lambda *_, k=k: {"n_factors": k}, 0.5)
    for criterion in ("auto", "bic"):
        options = {"n_factors": "auto", "factor_criterion": criterion}
        yield case(f"count: {criterion}", paper(1000, 40, 4, 2, 0.3), lambda *_, o=options: o, 0.5)
    yield case("pattern: markers", paper(1000, 30, 3, 4, 0.4), _markers)
    yield case("pattern: markers, ρ = 0.7", Design(correlation=0.7).draw, _markers)
    yield case("pattern: main loadings", Design(minor_factors=0.75).draw, _main_loadings)
    orthogonal = {"factor_cov": "identity"}
    yield case("pattern: orthogonal", Design(correlation=0).draw, lambda *_: orthogonal)
    bifactor, general = paper(1000, 30, 5, general_factor=True), {"general_factor": True}
    yield case("bifactor: general_factor", bifactor, lambda *_: {"n_factors": 5, **general})
    yield case("bifactor: pattern", bifactor, _general_given)
    yield case("incomplete: chain", paper(4000, 150, 3, 4, 0.3), seen(_chain), 0.3)
    yield case("incomplete: booklets", paper(3000, 60, 4, 4, 0.3), seen(_booklets), 0.3)
    yield case("incomplete: adaptive", paper(6000, 90, 2, 2, 0.3), seen(_adaptive), 0.3)
    yield case("incomplete: bank", paper(10_000, 400, 3, 2, 0.3), seen(_bank), 0.2)
    for name, design in STYLED.items():
        yield case(f"styles: {name}", design.draw, lambda *_: {"response_styles": True}, 0.5)
        yield case(f"styles: {name}, not modelled", design.draw, share=0.5)


def _markers(truth: pybjme.Simulation, _: np.random.Generator) -> dict:
    """One item for each factor that loads on it alone."""
    is_marker = (truth.loadings != 0).mul((truth.loadings != 0).sum(axis=1) == 1, axis=0)
    pattern, rows = np.full(is_marker.shape, np.nan), is_marker.to_numpy().argmax(axis=0)
    pattern[rows] = np.eye(len(rows))
    return {"pattern": pattern}


def _main_loadings(truth: pybjme.Simulation, _: np.random.Generator) -> dict:
    sizes = truth.loadings.abs().to_numpy()
    return {"pattern": np.where(sizes == sizes.max(axis=1, keepdims=True), 1, np.nan)}


def _general_given(truth: pybjme.Simulation, _: np.random.Generator) -> dict:
    pattern = np.full(truth.loadings.shape, np.nan)
    pattern[:, 0] = 1
    return {"pattern": pattern, "factor_cov": "identity"}


def _chain(truth: pybjme.Simulation, rng: np.random.Generator) -> np.ndarray:
    first, place = 15 * rng.integers(9, size=(len(truth.responses), 1)), rng.permutation(150)
    return (place >= first) & (place < first + 30)


def _booklets(truth: pybjme.Simulation, rng: np.random.Generator) -> np.ndarray:
    return (np.arange(60) // 2 + rng.integers(4, size=(len(truth.responses), 1))) % 4 >= 2


def _adaptive(truth: pybjme.Simulation, rng: np.random.Generator) -> np.ndarray:
    answers, seen = truth.responses.to_numpy(), np.zeros(truth.responses.shape, bool)
    for stage in range(4):
        standing = ((answers - 0.5) * seen).sum(axis=1, keepdims=True) / (1 + 1.5 * stage)
        unfit = np.abs(truth.intercepts.d1.to_numpy() + standing) + rng.exponential(size=seen.shape)
        np.put_along_axis(seen, (unfit + 99 * seen).argsort(axis=1)[:, :6], True, axis=1)
    return seen


def _bank(truth: pybjme.Simulation, rng: np.random.Generator) -> np.ndarray:
    return rng.random(truth.responses.shape) < 0.07


def groups(count: int) -> Iterator[Case]:
    """How well the items that differ among groups, and the groups' means, are found."""

    def measure(design: tuple, fit: Callable) -> Figures:
        rows = []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            answers, members, slopes, means, differs = groups_data(seed, *design)
            found, flagged = fit(answers, 3, groups=members), np.zeros(differs.shape, bool)
            effects = found.dif
            flagged[list(effects.group), found.loadings.index.get_indexer(effects.item)] = True
            turn = np.linalg.lstsq(found.loadings, align(found.loadings, slopes))[0]
            errors = (found.group_means.to_numpy() @ turn - means)[1:]
            rows.append([(flagged != differs)[1:].mean(), np.mean(errors**2), len(found.warnings)])
        wrong, squares, n_warnings = np.mean(rows, axis=0)
        return {"misselection": wrong, "RMSE": squares**0.5, "warnings": n_warnings}

    changes = [(0, "evenly", ""), (0.3, "evenly", ""), (0.3, "at random", "")]
    changes += [(0.2, "evenly", "slopes"), (0.2, "evenly", "binary"), (0, "evenly", "covariances")]
    for design in changes:
        yield Case(f"groups: {design}", partial(measure, design))


def options() -> Iterator[Case]:
    """One fit for each option, with its estimates and all that is computed from them."""

    def measure(data: Any, n_factors: int, given: dict, fit: Callable) -> Figures:
        found = fit(data, n_factors, **given)
        errors = found.loadings_se.to_numpy() if found.method == "refined" else 0.1
        return {
            "slopes": found.loadings.to_numpy(),
            "errors": errors + 0 * found.loadings.to_numpy(),
            "log-likelihood": found.log_likelihood,
            "C2": found.fit_indices.c2,
            "item χ²": found.item_fit.chi_square.sum(),
            "warnings": len(found.warnings),
        }

    truth, rng = Design(1500, 24, 3, reversed_items=True).draw(FIRST_SEED), np.random.default_rng(0)
    data, known = truth.responses, {"pattern": truth.loadings.to_numpy() != 0}
    short = Design(20_000, 24, 4, 2).draw(FIRST_SEED)
    styled = replace(STYLED["acquiescence"], careless=0.05).draw(FIRST_SEED)
    answers, members, slopes, *_ = groups_data(FIRST_SEED, 0.2, "evenly", "")
    in_groups, with_styles = {"groups": members, "pattern": slopes != 0}, {"response_styles": True}
    calls = {
        "default": (data, 3, {}),
        "min_loading": (data, 3, {"min_loading": 0.3}),
        "n_starts": (data, 3, {"n_starts": 3}),
        "joint": (data, 3, {"refine": False}),
        "joint, long": (pybjme.simulate(3000, 300, 3).responses, 3, {"refine": False}),
        "styles": (styled.responses, 5, with_styles),
        "groups": (answers, 3, {"groups": members}),
        "confirmatory": (data, 3, known),
        "confirmatory, gpcm": (data, 3, known | {"item_type": "gpcm"}),
        "confirmatory, weights": (data, 3, known | {"weights": rng.integers(4, size=1500)}),
        "confirmatory, factor_cov": (data, 3, known | {"factor_cov": truth.factor_correlations}),
        "confirmatory, tol": (data, 3, known | {"tol": 1e-5}),
        "confirmatory, missing": (data.where(rng.random(data.shape) < 0.5), 3, known),
        "confirmatory, general": (data, 3, known | {"general_factor": True}),
        "confirmatory, large": (short.responses, 4, {"pattern": short.loadings != 0}),
        "confirmatory, styles": (
            styled.responses,
            5,
            with_styles | {"pattern": styled.loadings != 0},
        ),
        "confirmatory, equal groups": (answers, 3, in_groups | {"dif": False}),
        "confirmatory, anchors": (answers, 3, in_groups | {"anchors": "item20:item30"}),
    }
    for name, call in calls.items():
        yield Case(f"option: {name}", partial(measure, *call))


def measured(cases: list[Case], control: Control) -> dict[str, Any]:
    """Every figure, by "case/figure"."""
    figures = {}
    for name, measure in cases:
        start = time.process_time()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            found = measure(partial(pybjme.fit, threads=1, progress=False, _control=control))
        found["seconds"] = time.process_time() - start
        figures |= {f"{name}/{figure}": value for figure, value in found.items()}
    return figures


def compared(before: Any, after: dict[str, Any]) -> str:
    """One table for each kind of case, with the earlier figures in brackets where they differ."""
    tables: dict[str, dict[str, dict[str, str]]] = {}
    for key, new in after.items():
        kind, name, figure = re.split(": |/", key, maxsplit=2)
        old = before.get(key, new * np.nan)
        if figure == "slopes":
            distances = np.abs(align(new, old).to_numpy() - old) / before[key[:-6] + "errors"]
            figure, cell = "slopes, in SE", f"{np.nanmax(distances):.2f}"
        elif figure == "errors":
            ratios = np.nansum(new, axis=1) / np.maximum(np.nansum(old, axis=1), 1e-9)
            figure, cell = "errors", f"{np.abs(ratios[ratios > 0] - 1).max():.1%}"
        else:
            texts = [f"{value:.1f}" if abs(value) > 99 else f"{value:.3g}" for value in (new, old)]
            cell = texts[0] if texts[0] == texts[1] else "{} ({})".format(*texts)
        tables.setdefault(kind, {}).setdefault(name, {})[figure] = cell
    texts = (pd.DataFrame(rows).T.fillna("").to_string() for rows in tables.values())
    return "\n\n".join(f"{kind}\n{text}" for kind, text in zip(tables, texts, strict=True))


def main() -> None:
    """Freeze or compare."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["freeze", "compare"])
    parser.add_argument("file", type=Path)
    parser.add_argument("--real", type=Path, help="a folder of questionnaires with keys")
    parser.add_argument("--only", default="", help="a regular expression for the cases' names")
    parser.add_argument("--count", type=int, default=20, help="data sets of each design")
    parser.add_argument("--set", nargs="*", default=[], metavar="NAME=VALUE")
    arguments = parser.parse_args()
    cases = [*designs(arguments.count), *groups(arguments.count), *options()]
    cases += questionnaires(arguments.real) if arguments.real else []
    changes = {name: pd.to_numeric(v) for name, v in (pair.split("=") for pair in arguments.set)}
    figures = measured([c for c in cases if re.search(arguments.only, c.name)], Control(**changes))
    if arguments.action == "freeze":
        np.savez(arguments.file, **figures)
    else:
        print(compared(np.load(arguments.file), figures))


if __name__ == "__main__":
    main()
