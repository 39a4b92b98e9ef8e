"""The sections on fit, reliability and stability."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from pybjme._appearance import number
from pybjme._report.findings import (
    RARE_RESPONDENT,
    Findings,
    notable_items,
    notable_pairs,
    what_needs_a_look,
    what_was_found,
)
from pybjme._report.markup import Html, bullets, join, table, tag
from pybjme._report.sketches import information_sketch, item_sketch
from pybjme._report.tables import as_text, frame_table, item_cell
from pybjme._result.curves import information_curves
from pybjme._result.fit import FitTables, results_of
from pybjme._result.stability import FIRM_SHARE
from pybjme._wording import count

_FEWEST_ROWS, _MOST_ROWS, _MOST_SKETCHES = 5, 20, 4


def overview(fit: FitTables, findings: Findings) -> Iterator[Html]:
    """What was found, and what needs a look."""
    yield tag("p", " ".join(what_was_found(fit, findings)))
    if flaws := list(what_needs_a_look(fit, findings)):
        yield join(tag("p", "These points need a look."), bullets(flaws))


def index_facts(findings: Findings) -> dict[str, object]:
    """C2 and the indices, for the list of facts."""
    if (found := findings.indices) is None:
        return {"C2": f"none, because {findings.obstacle}"} if findings.obstacle else {}
    low, high = number(found.rmsea_low, 3), number(found.rmsea_high, 3)
    test = f"{number(found.c2, 1)} on {found.df:,.0f} degrees of freedom"
    return {
        "C2": f"{test}, p {_p(found.p_value, '= ')}",
        "RMSEA": f"{number(found.rmsea, 3)} (90% interval {low} to {high})",
        "CFI": number(found.cfi, 3),
        "TLI": number(found.tli, 3),
    }


def items(fit: FitTables, findings: Findings) -> Iterator[Html]:
    """The items that fit worst."""
    if findings.items is None or not len(tested := findings.items.dropna()):
        return
    notable, record = notable_items(fit, tested), results_of(fit).record
    yield tag(
        "p",
        "Each item's mean answers are compared with those that the other answers predict. RMSD is "
        "the typical difference as a share of the answer scale, and p is adjusted for the number "
        f"of items. The difference is significant, with an RMSD of {record.control.notable_rmsd} "
        f"or more, for {len(notable):,} of {count(len(tested), 'item')}. The table has the items "
        "that fit worst.",
    )
    worst = _leading(tested, notable)
    rows = [
        [item_cell(fit, item), number(chi_square, 1), f"{df:.0f}", _p(p), number(rmsd, 3)]
        for item, (chi_square, df, _, p, rmsd) in zip(worst.index, worst.to_numpy(), strict=True)
    ]
    yield _table(["Item"], ["χ²", "df", "p", "RMSD"], rows)
    groups, codebook = results_of(fit).post.get("item_fit").groups, record.codebook
    shown = map(codebook.items.index, worst.index[:_MOST_SKETCHES])
    sketches = (item_sketch(groups[j], codebook.categories[j], codebook.items[j]) for j in shown)
    yield from _captioned(
        sketches,
        "Observed mean answers (points, with bars for their sampling error) and expected ones "
        "(line), along what the item measures, in standard deviations.",
    )


def pairs(fit: FitTables, findings: Findings) -> Iterator[Html]:
    """The pairs of items that depend most on each other."""
    if findings.pairs is None or not len(findings.pairs):
        return
    notable, control = notable_pairs(fit, findings.pairs), results_of(fit).record.control
    yield tag(
        "p",
        "The residuals of two items correlate if they share more than the factors explain, such as "
        "their wording. p is adjusted for the number of pairs. The correlation is significant, and "
        f"{control.notable_dependence} or more in size, for {count(len(notable), 'pair')}. The "
        "table has the largest.",
    )
    rows = [
        [
            item_cell(fit, row.item_1),
            item_cell(fit, row.item_2),
            number(row.correlation),
            _p(row.p_adjusted),
        ]
        for _, row in _leading(findings.pairs.astype(object), notable).iterrows()
    ]
    yield _table(["Item", "With"], ["Correlation", "p"], rows)


def persons(findings: Findings) -> Iterator[Html]:
    """How many respondents misfit. The page names none."""
    if findings.persons is not None and len(tails := findings.persons.p_value.dropna()):
        n_rare = int((tails < RARE_RESPONDENT).sum())
        yield tag(
            "p",
            f"Person fit: {n_rare:,} of {count(len(tails), 'respondent')} "
            f"({n_rare / len(tails):.1%}) have a standardised log-likelihood in the lowest "
            f"{RARE_RESPONDENT:.0%} of what the model expects.",
        )


def reliability(fit: FitTables, findings: Findings) -> Iterator[Html]:
    """Omega, and where each factor is measured precisely."""
    if findings.omega is None:
        return
    text = (
        "Omega is the reliability of the sum of the items that load most on a factor, with "
        "reversed items turned round."
    )
    if "ecv" in findings.omega:
        text += (
            " The general factor's sum is over all items. Hierarchical omega counts only the row's "
            "own factor, and ECV is that factor's share of its items' common variance."
        )
    yield tag("p", text)
    columns = {"n_items": ("Items", 0), "omega": ("Omega", 2)}
    columns |= {"omega_hierarchical": ("Hierarchical omega", 2), "ecv": ("ECV", 2)}
    yield frame_table(as_text(findings.omega.rename_axis("Factor"), columns))
    curves = information_curves(fit, 33)
    top = max(np.ceil(max(values.max() for _, values, _, _ in curves)), 1)
    sketches = (information_sketch(*c, top, f) for c, f in zip(curves, fit.loadings, strict=True))
    yield from _captioned(
        sketches,
        "Information (solid, left scale) and standard error (dashed, right scale) along each "
        "factor, over the distribution of its scores (grey).",
    )


def stability(fit: FitTables, findings: Findings) -> Iterator[Html]:
    """The factors' congruence, and the loadings in doubt."""
    if (found := findings.stability) is None:
        return
    yield tag(
        "p",
        f"The fit was repeated on {count(found.n_resamples, 'resample')} of the respondents, and "
        "the zeros were chosen again each time. A congruence of 0.95 marks the same factor.",
    )
    both = pd.concat([found.congruence, found.congruence_low], axis=1).rename_axis("Factor")
    columns = {"congruence": ("Mean congruence", 3), "congruence_low": ("5% quantile", 3)}
    yield frame_table(as_text(both, columns))
    yield tag(
        "p",
        f"Fewer than {FIRM_SHARE:.0%} of the resamples agree with the fit on whether "
        f"{count(len(found.doubtful), 'loading')} should be zero."
        + f" These {_MOST_ROWS} are most in doubt."
        * (len(found.doubtful) > _MOST_ROWS),
    )
    rows = []
    for item, factor, value, share, low, high in found.doubtful[:_MOST_ROWS].itertuples(False):
        names = [item_cell(fit, item), tag("td", factor, class_="text")]
        interval = f"{number(low)} to {number(high)}"
        rows.append([*names, number(value) if value else "0", f"{share:.0%}", interval])
    if rows:
        yield _table(["Item", "Factor"], ["Loading", "Not zero in", "95% interval"], rows)


def _leading(rows: pd.DataFrame, notable: pd.DataFrame) -> pd.DataFrame:
    """The notable rows, filled up with the next ones if they are few."""
    order = np.argsort(~rows.index.isin(notable.index), kind="stable")
    return rows.iloc[order[: min(max(len(notable), _FEWEST_ROWS), _MOST_ROWS)]]


def _p(value: float, sign: str = "") -> str:
    return "< 0.001" if value < 0.001 else sign + number(value, 3)


def _table(texts: list[str], figures: list[str], rows: list[list[str]]) -> Html:
    head = [*(tag("th", name, class_="text") for name in texts), *(tag("th", n) for n in figures)]
    cells = ([c if isinstance(c, Html) else tag("td", c) for c in row] for row in rows)
    return table(head, (tag("tr", *row) for row in cells), "plain")


def _captioned(sketches: Iterable[Html], caption: str) -> Iterator[Html]:
    yield tag("div", *sketches, class_="sketches")
    yield tag("p", caption, class_="quiet")
