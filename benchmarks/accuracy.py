"""How accurate the default `fit` is: `python -m benchmarks.accuracy [--write]`."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import pybjme
from benchmarks.designs import DESIGNS
from benchmarks.extensions import bifactor, groups, styles
from benchmarks.facets import facets, false_facets, real_facets
from benchmarks.fixed import drift
from benchmarks.guessing import guessing
from benchmarks.invariance import discoveries, group_level
from benchmarks.real_data import (
    has_r,
    off_key_zeros,
    on_their_factor,
    psych_loadings,
    questionnaires,
)
from benchmarks.regressions import regressions
from benchmarks.reporting import machine, markdown, publish
from benchmarks.shortcuts import large_samples, shortcuts
from benchmarks.surveys import surveys
from benchmarks.waves import waves
from pybjme.metrics import align, recovery

# Apart from the seeds of the tests and of the studies.
FIRST_SEED = 1000
_PAGES = {shortcuts: "method.md"}
MIRT = Path(__file__).parents[1] / "tests" / "reference"


def truths(count: int, *design):
    """Data sets of one design."""
    return (pybjme.simulate(*design, seed=FIRST_SEED + seed) for seed in range(count))


def recovered() -> list[dict]:
    """Selection and loading errors, and the largest loading anywhere."""
    designs = [(50, 1000, 30, 3, c, rho) for c in (4, 2) for rho in (0.1, 0.4)]
    designs += [(10, 10_000, 300, k, 4, 0.1) for k in (5, 10)]
    designs += [(50, 500, 15, 3, 4, 0.4), (50, 500, 30, 3, 4, 0.4), (10, 50_000, 18, 3, 4, 0.4)]
    rows = []
    for count, *design in designs:
        fits = ((pybjme.fit(truth.responses, design[2]), truth) for truth in truths(count, *design))
        errors = pd.DataFrame(
            [{**recovery(f, t), "top": f.loadings.abs().max().max()} for f, t in fits]
        )
        rows.append(
            {
                "N × J, K": "{:,} × {}, {}".format(*design[:3]),
                "categories": design[3],
                "ρ": design[4],
                "data sets": count,
                "misselection": f"{errors.msr.mean():.4f}",
                "loading RMSE": f"{errors.loadings_error.mean():.3f}",
                "largest loading": errors.top.max(),
            }
        )
    return rows


def departures() -> list[dict]:
    """The same errors, and how often "auto" finds K, on designs other than the paper's."""
    rows = []
    for name, design in DESIGNS.items():
        count = 20 if design.n_respondents < 5000 else 10
        data = [design.draw(FIRST_SEED + seed) for seed in range(count)]
        fits = [pybjme.fit(truth.responses, design.n_factors) for truth in data]
        errors = pd.DataFrame(map(recovery, fits, data)).mean()
        found = [pybjme.fit(truth.responses, "auto").n_factors for truth in data]
        rows.append(
            {
                "design": name,
                "false positives": f"{errors.fpr:.3f}",
                "false negatives": f"{errors.fnr:.3f}",
                "loading RMSE": f"{errors.loadings_error:.3f}",
                "`min_loading`": f"{np.mean([fit.min_loading for fit in fits]):.2f}",
                "K found": f"{found.count(design.n_factors)} of {count}",
            }
        )
    return rows


def coverage() -> list[dict]:
    """The share of true loadings inside their 95 % intervals, in confirmatory fits."""
    rows = []
    for count, *design in [
        (50, 1000, 30, 3, 4, 0.3),
        (50, 1000, 30, 3, 2, 0.3),
        (50, 500, 15, 3, 4, 0.3),
        (5, 5000, 100, 5, 4, 0.3),
    ]:
        scores = []
        for truth in truths(count, *design):
            fit = pybjme.fit(truth.responses, design[2], pattern=truth.loadings != 0)
            scores.append(
                ((fit.loadings - truth.loadings) / fit.loadings_se).to_numpy()[truth.loadings != 0]
            )
        covered = np.abs(np.concatenate(scores)) < 1.96
        rows.append(
            {
                "N × J, K": "{:,} × {}, {}".format(*design[:3]),
                "categories": design[3],
                "loadings": len(covered),
                "covered": f"{covered.mean():.1%}",
            }
        )
    return rows


def dimensions() -> list[dict]:
    """How often "auto" finds K, with ten items a factor, N = 1,000 and ρ = 0.3."""
    return [
        {"categories": c}
        | {
            f"K = {k}": "{} of 20".format(
                sum(
                    pybjme.fit(t.responses, "auto").n_factors == k
                    for t in truths(20, 1000, 10 * k, k, c, 0.3)
                )
            )
            for k in range(3, 7)
        }
        for c in (4, 2)
    ]


def against_mirt() -> list[dict]:
    """Distances from mirt's marginal maximum likelihood."""
    rows = []
    for name, data, item_type, log_likelihood in pd.read_csv(MIRT / "mirt_models.csv").to_numpy():
        mirt = pd.read_csv(MIRT / f"mirt_{name}.csv", index_col="item")
        slopes, errors = mirt.filter(regex=r"^a\d"), mirt.iloc[:, -1]
        responses = pybjme.r.load_data(data, package="psychTools")[mirt.index]
        fit = pybjme.fit(responses, slopes.shape[1], pattern=slopes != 0, item_type=item_type)
        distances = (align(fit.loadings, slopes) - slopes).abs().max(axis=1) / errors
        ratios = fit.loadings_se.sum(axis=1) / errors
        rows.append(
            {
                "model": name,
                "largest slope difference, in standard errors": f"{distances.max():.2f}",
                "largest standard error difference": f"{ratios.sub(1).abs().max():.1%}",
                "log-likelihood less mirt's": f"{fit.log_likelihood - log_likelihood:.2f}",
            }
        )
    return rows


def keyed() -> list[dict]:
    """Real questionnaires beside the keys of their authors."""
    rows = []
    for name, (responses, key) in questionnaires().items():
        fit, auto = (pybjme.fit(responses, k, items="*") for k in (key.shape[1], "auto"))
        loadings, choice = fit.standardized_loadings, auto.factor_choice
        shuffled = pybjme.fit(
            responses.sample(frac=1, random_state=1), key.shape[1], items="*", seed=1
        )
        moved = (align(shuffled.standardized_loadings, loadings) - loadings).abs().max().max()
        rows.append(
            {
                "data": name,
                "items": len(key),
                "K": key.shape[1],
                "on key": on_their_factor(loadings, key),
                "joint stage": on_their_factor(fit.joint.loadings, key),
                "psych": on_their_factor(psych_loadings(responses, key.shape[1]), key),
                "off-key zeros": f"{off_key_zeros(loadings, key):.0%}",
                "`min_loading`": f"{fit.min_loading:.2f}",
                "moved by a shuffle": f"{moved:.3f}",
                '`"auto"` (finer)': f"{auto.n_factors}"
                + "".join(f" ({k})" for k in choice.n_factors[choice.finer]),
            }
        )
    return rows


def short_forms() -> list[dict]:
    """Four-item forms in held-out respondents, beside the four highest loadings."""
    rows = []
    for name in ("SPI, Big Five", "EPI", "PANAS items of msqR"):
        responses, key = questionnaires()[name]
        first, second = responses[::2], responses[1::2]
        fit = pybjme.fit(first, model={scale: key.index[key[scale] == 1] for scale in key})
        form, whole, loadings = fit.short_form(4), fit.sum_scores(second), fit.standardized_loadings
        highest = {scale: loadings[scale].abs().nlargest(4).index for scale in key}
        turned = (second - second.mean()) * np.sign(loadings.sum(axis=1))
        found = [
            np.mean([turned[own].mean(axis=1).corr(whole[scale]) for scale, own in sets.items()])
            for sets in (form.items_by_factor, highest)
        ]
        said = form.lengths.query("chosen").correlation.mean()
        columns = ("`short_form`", "the highest loadings", "as `lengths` foretold")
        rows.append(
            {"data": name} | {c: f"{v:.3f}" for c, v in zip(columns, [*found, said], strict=True)}
        )
    return rows


def main() -> None:
    """Measure, print and, on request, write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/accuracy.md")
    parser.add_argument("tables", nargs="*", help="the tables to measure; by default all")
    arguments = parser.parse_args()
    page = "accuracy.md" if arguments.write else None
    publish("machine", machine(), page)
    tables = [
        recovered,
        departures,
        coverage,
        large_samples,
        shortcuts,
        styles,
        bifactor,
        facets,
        false_facets,
        groups,
        discoveries,
        group_level,
        surveys,
        regressions,
        drift,
        guessing,
        waves,
        dimensions,
        *([against_mirt, keyed, real_facets, short_forms] if has_r() else []),
    ]
    for table in tables:
        if table.__name__ in arguments.tables or not arguments.tables:
            publish(table.__name__, markdown(table()), page and _PAGES.get(table, page))


if __name__ == "__main__":
    main()
