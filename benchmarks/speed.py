"""How fast an analysis is, beside the peers: `python -m benchmarks.speed [--write] [--quick]`."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import pandas as pd

from benchmarks import cases, groups
from benchmarks.cases import Case
from benchmarks.designs import SHORT_SCALES
from benchmarks.real_data import has_r, questionnaires
from benchmarks.reporting import figure, machine, markdown, publish

SMALL, LARGE = Case(1000, 30, 3), Case(10_000, 300, 5)
SMALL_BINARY, LARGE_BINARY = Case(1000, 30, 3, 2), Case(10_000, 300, 5, 2)
SPI, SPI_FACETS = Case(0, 70, 5), Case(0, 135, 27)
SURVEY = Case(100_000, 60, 5)
SPARSE = Case(30_000, 1000, 5, observed=0.05)
BY_RESPONDENTS = [Case(n, 100, 5) for n in (2000, 20_000, 200_000, 1_000_000)]
BY_ITEMS = [Case(10_000, j, 5) for j in (30, 100, 300, 1000, 3000)]
BY_FACTORS = [Case(10_000, 300, k) for k in (2, 5, 10, 20, 40)]
TEST, WIDE_TEST = Case(5000, 60, 1), Case(5000, 5000, 1)
WITH_GUESSING = [TEST, Case(5000, 42, 3), Case(50_000, 60, 1), WIDE_TEST]


def apart(work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Run in a new process, which keeps R and earlier peaks of memory out of the measurement."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **options).result()


@cache
def analysed(case: Case, **options: Any) -> dict:
    """Each analysis is measured once, however many tables show it."""
    return apart(cases.time_analysis, case, **options)


def analysis_rows(chosen: list[tuple[Case, dict]]) -> list[dict]:
    """Time, memory and accuracy."""
    rows = []
    for case, options in chosen:
        result = analysed(case, **options)
        rows.append(
            {
                "data": ", ".join([str(case), *(f"`{k}={v!r}`" for k, v in options.items())]),
                "whole analysis, seconds": result["whole"],
                "`fit` alone": result["fit"],
                "peak GB": f"{result['peak']:.2f}",
                "accuracy": result["accuracy"],
            }
        )
    return rows


@cache
def scored(n_respondents: int, method: str) -> dict:
    """Each scoring is measured once, however many tables show it."""
    return apart(cases.time_scoring, n_respondents, method)


def scoring_rows() -> list[dict]:
    """Time and memory of a bank's scores."""
    chosen = [(1, "eap"), (1_000_000, "eap"), (1, "wle"), (100_000, "map"), (100_000, "wle")]
    return [
        {
            "respondents": f"{n:,}",
            "method": method.upper(),
            "seconds": scored(n, method)["seconds"],
            "CPU seconds": scored(n, method)["cpu"],
            "peak GB": f"{scored(n, method)['peak']:.2f}",
        }
        for n, method in chosen
    ]


@cache
def with_guessing(case: Case) -> dict[str, float]:
    """Each test is measured once, however many tables show it."""
    return apart(cases.time_guessing, case)


def guessing_rows(with_mirt: bool) -> list[dict]:
    """The whole analysis with guessing, beside that without and beside mirt."""
    rows = []
    for case in WITH_GUESSING:
        times = with_guessing(case)
        mirt = cases.time_mirt_guessing(case) if with_mirt and case == TEST else float("nan")
        rows.append(
            {
                "data": str(case),
                "with guessing, seconds": times["3pl"],
                "without": times["graded"],
                "ratio": times["3pl"] / times["graded"],
                "mirt": mirt,
                "peak GB": f"{times['peak']:.2f}",
            }
        )
    return rows


@cache
def over_waves(n_waves: int) -> dict:
    """Each number of waves is measured once, however many tables show it."""
    return apart(cases.time_waves, n_waves)


def wave_rows() -> list[dict]:
    """How time and memory grow with the waves."""
    return [
        {
            "waves": n,
            "whole analysis, seconds": over_waves(n)["whole"],
            "`fit` alone": over_waves(n)["fit"],
            "peak GB": f"{over_waves(n)['peak']:.2f}",
        }
        for n in (2, 4, 6, 8, 12)
    ]


def peer_rows(tables: dict[Case, pd.DataFrame]) -> list[dict]:
    """The side-by-side table. pybjme's time is that of the whole analysis."""
    seconds, note = cases.time_python_mirt(SMALL)
    in_python = {"seconds": seconds, "msr": float("nan"), "version": note, "note": note}
    tables[SMALL].loc["PyPI's mirt"] = pd.Series(in_python)
    for case, table in tables.items():
        table.loc["bjme", "seconds"] = analysed(case)["whole"]
        for label, reason in table.note[table.seconds.isna()].items():
            print(f"Leaving out {label}. {reason}")
    return [
        {
            "data": str(case),
            "method": label,
            "seconds": row.seconds,
            "times bjme's": row.seconds / table.seconds.iloc[0],
            "misselection": "" if pd.isna(row.msr) else f"{row.msr:.3f}",
            "loading RMSE": "" if pd.isna(row.msr) else f"{row.loadings_error:.3f}",
            "version": row.version,
        }
        for case, table in tables.items()
        for label, row in table.dropna(subset="seconds").iterrows()
    ]


def psych_rows() -> list[dict]:
    """Questionnaires beside psych on the same data. SPI is among the ratios."""
    keyed = {name: own for name, own in apart(questionnaires).items() if "SPI" not in name}
    sets = {name: (answers, key.shape[1]) for name, (answers, key) in keyed.items()}
    sets |= {
        f"simulated, {name}": (d.draw(0).responses, d.n_factors) for name, d in SHORT_SCALES.items()
    }
    rows = []
    for name, (answers, n_factors) in sets.items():
        ours, psych = apart(cases.time_beside_psych, answers, n_factors)
        size = str(Case(*answers.shape, n_factors))
        rows.append(
            {"data": name, "size": size, "pybjme": ours, "psych": psych, "ratio": psych / ours}
        )
    return rows


def ratio_rows(with_r: bool, bjme: dict[str, dict], first_fit: float) -> list[dict]:
    """Ratios of times."""
    pairs = [(name, *times) for name, times in apart(cases.time_threads, LARGE, SMALL).items()]
    surveys = apart(cases.time_surveys, SURVEY).items()
    pairs += [(f"with {name} against without; {SURVEY}", *times) for name, times in surveys]
    if with_r:
        times = analysed(SPI, facets=True)["whole"], analysed(SPI)["whole"]
        pairs.append((f"with facets against without; {SPI}", *times))
        choosing = apart(cases.time_choosing, SPI)
        times = choosing["explore"], analysed(SPI)["whole"]
        pairs.append((f"`explore` against the whole analysis; {SPI}", *times))
        psych = cases.time_psych(apart(SPI.load)[0], SPI.n_factors)
        ours = {
            f"the whole analysis of {c}": analysed(c)["whole"]
            for c in (SPI, LARGE, SPI_FACETS, BY_RESPONDENTS[-1])
        }
        ours['`fit` of SPI with `"auto"`'] = choosing["auto"]
        ours |= {f"{name}, on SPI": s for name, s in apart(cases.time_new_processes, SPI).items()}
        ours |= {f"{name} on SPI": row["seconds"] for name, row in bjme.items()}
        ours["a bank's EAP scores of 1,000,000 × 30"] = scored(1_000_000, "eap")["seconds"]
        ours[f"guessing on {WIDE_TEST}"] = with_guessing(WIDE_TEST)["3pl"]
        ours["the whole analysis of four waves"] = over_waves(4)["whole"]
        ours["the first fit after installing"] = first_fit
        pairs += [(f"`psych::fa` on SPI against {name}", psych, s) for name, s in ours.items()]
    tenfold = [*pairwise(BY_RESPONDENTS[:3]), *zip(BY_ITEMS[:-2], BY_ITEMS[2:], strict=True)]
    for fewer, more in tenfold:
        pairs.append((f"{more} against {fewer}", analysed(more)["whole"], analysed(fewer)["whole"]))
    return [
        {"comparison": name, "seconds": f"{figure(slow)} / {figure(quick)}", "ratio": slow / quick}
        for name, slow, quick in pairs
        if not pd.isna(slow)
    ]


def main() -> None:
    """Measure, print and, on request, write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/performance.md")
    parser.add_argument("--quick", action="store_true", help="leave out mirt and lvmcomp")
    arguments = parser.parse_args()
    page = "performance.md" if arguments.write else None
    with_r = apart(has_r)
    publish("machine", f"{machine()}.", page)

    bjme, first_fit = apart(cases.time_bjme, SPI) if with_r else {}, cases.time_first_fit()
    publish("start-up", f"A first fit of the example takes {first_fit:.0f} s.", page)
    publish("ratios", markdown(ratio_rows(with_r, bjme, first_fit)), page)
    if with_r:
        publish("bjme", markdown([{"estimator": name} | row for name, row in bjme.items()]), page)
        publish("psych", markdown(psych_rows()), page)
    of_spi = [(SPI, options) for options in ({}, {"facets": True}, {"item_type": "gpcm"})]
    chosen = [(SMALL, {}), *[*of_spi, (SPI_FACETS, {})] * with_r]
    chosen += [(LARGE, {}), (LARGE, {"item_type": "gpcm"}), (LARGE_BINARY, {}), (SPARSE, {})]
    publish("fits", markdown(analysis_rows(chosen)), page)
    growing = [case for case in BY_RESPONDENTS + BY_ITEMS + BY_FACTORS if case != LARGE]
    publish("growth", markdown(analysis_rows([(case, {}) for case in growing])), page)

    publish("scoring", markdown(scoring_rows()), page)
    publish("guessing", markdown(guessing_rows(not arguments.quick)), page)
    publish("waves", markdown(wave_rows()), page)
    publish("groups", markdown(groups.rows()), page)

    tables = {}
    if with_r:
        slow = () if arguments.quick else ("mirt",)
        rotated = {"rotations": ("quartimin", "geomin"), "cuts": (0.1, 0.3)}
        tables[SMALL] = apart(cases.compare, SMALL, ("bjme", "psych", "lavaan", *slow), **rotated)
        methods = ("bjme", "mirtjml", *(() if arguments.quick else ("lvmcomp",)))
        options = {"mirtjml": {"threads": 2}}
        tables[SMALL_BINARY] = apart(
            cases.compare, SMALL_BINARY, methods, options=options, rotations="geomin", cuts=0.3
        )
        tables[LARGE_BINARY] = apart(
            cases.compare, LARGE_BINARY, methods[:2], options=options, cuts=(0.1, 0.3)
        )
        publish("peers", markdown(peer_rows(tables)), page)


if __name__ == "__main__":
    main()
