"""How fast `fit` is, beside its peers: `python -m benchmarks.speed [--write] [--quick]`."""

import argparse
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from typing import Any

import pandas as pd

from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.real_data import has_r
from benchmarks.reporting import figure, machine, markdown, publish

SMALL, LARGE = Case(1000, 30, 3), Case(10_000, 300, 5)
SMALL_BINARY, LARGE_BINARY = Case(1000, 30, 3, 2), Case(10_000, 300, 5, 2)
SPI, SPI_FACETS = Case(0, 70, 5), Case(0, 135, 27)
SPARSE = Case(30_000, 1000, 5, observed=0.05)
BY_RESPONDENTS = [Case(n, 100, 5) for n in (2000, 20_000, 200_000, 1_000_000)]
BY_ITEMS = [Case(10_000, j, 5) for j in (30, 100, 300, 1000, 3000)]
BY_FACTORS = [Case(10_000, 300, k) for k in (2, 5, 10, 20, 40)]


def apart(work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Run in a new process, which keeps R and earlier peaks of memory out of the measurement."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments, **options).result()


@cache
def fitted(case: Case, refine: bool = True) -> dict:
    """Each fit is measured once, however many tables show it."""
    return apart(cases.time_fit, case, refine=refine, threads=2)


def fit_rows(chosen: list[tuple[Case, dict]], unit: float) -> list[dict]:
    """Time, memory and accuracy of fits."""
    rows = []
    for case, options in chosen:
        result = fitted(case, **options)
        a_cell = result["seconds"] / case.n_cells
        rows.append(
            {
                "data": ", ".join([str(case), *(f"`{k}={v}`" for k, v in options.items())]),
                "seconds": result["seconds"],
                "ns a cell": a_cell * 1e9,
                "exp units a cell": a_cell / unit,
                "peak GB": f"{result['peak']:.2f}",
                "accuracy": result["accuracy"],
            }
        )
    return rows


def peer_rows(tables: dict[Case, pd.DataFrame]) -> list[dict]:
    """The side-by-side table."""
    return [
        {
            "data": str(case),
            "method": label,
            "seconds": row.seconds,
            "times bjme's": row.seconds / table.seconds.iloc[0],
            "misselection": "" if pd.isna(row.msr) else f"{row.msr:.3f}",
            "loading RMSE": "" if pd.isna(row.msr) else f"{row.loadings_error:.3f}",
            "version": row.note if pd.isna(row.seconds) else row.version,
        }
        for case, table in tables.items()
        for label, row in table.iterrows()
    ]


def ratio_rows(with_r: bool, tables: dict[Case, pd.DataFrame]) -> list[dict]:
    """Ratios of times."""
    pairs = []
    if with_r:
        psych = {case: apart(cases.time_psych, case) for case in (SPI, SMALL)}
        pairs += [
            (f"`psych::fa` against `fit`; {c}", psych[c], fitted(c)["seconds"]) for c in psych
        ]
        joint = fitted(SPI, refine=False)["seconds"]
        pairs.append((f"`psych::fa` against the joint stage alone; {SPI}", psych[SPI], joint))
        mirtjml = tables[LARGE_BINARY].seconds.iloc[1]
        pairs.append(
            (
                f"`mirtjml_expr` on two threads against `fit`; {LARGE_BINARY}",
                mirtjml,
                fitted(LARGE_BINARY)["seconds"],
            )
        )
    more, fewer = (fitted(case)["seconds"] for case in BY_RESPONDENTS[2:0:-1])
    pairs.append(("200,000 × 100 against 20,000 × 100", more, fewer))
    pairs += [(name, *times) for name, times in apart(cases.time_threads, LARGE).items()]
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
    unit, with_r = cases.exp_unit(), apart(has_r)
    publish("machine", f"{machine()}. One exp unit is {unit * 1e9:.2f} ns.", page)

    times = cases.time_start_up()
    text = "The demo command takes {first:.0f} s with an empty cache, and then {later:.1f} s."
    publish("start-up", text.format(**times), page)

    joint = {"refine": False}
    chosen = [(SMALL, {}), *[(SPI, {}), (SPI, joint), (SPI_FACETS, {})] * with_r]
    chosen += [(LARGE, {}), (LARGE, joint), (LARGE_BINARY, {}), (SPARSE, {})]
    publish("fits", markdown(fit_rows(chosen, unit)), page)
    growing = [case for case in BY_RESPONDENTS + BY_ITEMS + BY_FACTORS if case != LARGE]
    publish("growth", markdown(fit_rows([(case, {}) for case in growing], unit)), page)
    kernels = apart(cases.time_kernels, LARGE).items()
    rows = [
        {"pass": name, "ns a cell": s * 1e9, "exp units a cell": s / unit} for name, s in kernels
    ]
    publish("kernels", markdown(rows), page)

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
    publish("ratios", markdown(ratio_rows(with_r, tables)), page)


if __name__ == "__main__":
    main()
