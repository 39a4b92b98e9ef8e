"""Writing the tables and the box plots, and keeping those in docs/studies.md current."""

import re
from pathlib import Path

import pandas as pd

from pybjme import InputError
from studies import plots, results, tables
from studies.design import CONDITIONS

DOCS = Path(__file__).parents[1] / "docs" / "studies.md"
_SLOT = re.compile(r"(<!-- table: (.+?) -->\n).*?(<!-- end -->)", re.DOTALL)


def write(folder: Path) -> list[Path]:
    """Write tables.md and the figures into a folder of results, and return the paths."""
    made = make_tables(folder)
    if not made:
        raise InputError(f"{folder} has no results. Make some with `python -m studies run`.")
    paths = [folder / "tables.md"]
    sections = (f"## {name}\n\n{text}\n" for name, text in made.items())
    head = "# Results\n\nWritten by `python -m studies report`, and explained in docs/studies.md.\n"
    paths[0].write_text("\n".join([head, *sections]), encoding="utf-8")
    for study, rows in _studies(folder).items():
        for name, measures in plots.PANELS.items() if study != "spi" else ():
            paths.append(folder / f"study{study}-{name}.png")
            plots.box_plots(rows, measures, f"Study {study}: {name}").savefig(paths[-1], dpi=90)
    if folder.resolve() == results.COMMITTED.resolve():
        DOCS.write_text(filled(DOCS.read_text(encoding="utf-8"), made), encoding="utf-8")
        paths.append(DOCS)
    return paths


def make_tables(folder: Path) -> dict[str, str]:
    """Every table that the results allow, in Markdown, by name."""
    made = {}
    for study, rows in _studies(folder).items():
        if study == "spi":
            made["SPI"] = tables.spi(rows)
            continue
        name = f"Study {study}: "
        made[name + "MSR, loading error (data sets)"] = tables.accuracy(rows)
        made[name + "λ"] = tables.beside_paper(rows, study, "penalty")
        made[name + "seconds"] = tables.beside_paper(rows, study, "seconds")
        made[name + "on the same data sets"] = tables.matched(rows)
        if len(paired := tables.against_fit(rows)):
            made[name + "excess over fit ± standard error (data sets won)"] = paired
        if "r_hat" in rows:
            made[name + "convergence of MCMC"] = tables.convergence(rows)
        made[name + "all measures"] = tables.in_full(rows)
    return {name: tables.markdown(table) for name, table in made.items()}


def filled(text: str, made: dict[str, str]) -> str:
    """Put each table between its `<!-- table: NAME -->` and the next `<!-- end -->`."""
    return _SLOT.sub(lambda slot: f"{slot[1]}\n{made.get(slot[2], 'Not run.')}\n\n{slot[3]}", text)


def _studies(folder: Path) -> dict[str, pd.DataFrame]:
    return {study: rows for study in CONDITIONS if len(rows := results.read(folder, study))}
