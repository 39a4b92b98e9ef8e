import pandas as pd
import pytest

from studies import report, results, tables


@pytest.fixture
def rows(tmp_path):
    """`fit` has three data sets, of which `published-zeros` has the first."""
    for method, values in {"published-zeros": [0.2], "fit": [0.3, 0.1, 0.05]}.items():
        for number, value in enumerate(values, 1):
            row = {"condition": "J=100", "replication": number, "method": method}
            row |= dict.fromkeys(results.MEASURES, value) | {"penalty": 14, "seconds": 10 * value}
            results.add(tmp_path, "4", method, pd.DataFrame([row]))
    return results.read(tmp_path, "4")


def test_means_come_with_their_counts(rows):
    assert tables.markdown(tables.accuracy(rows)).splitlines() == [
        "| method | J=50 | J=100 | J=150 |",
        "| --- | --- | --- | --- |",
        "| fit |  | 0.150, 0.150 (3) |  |",
        "| published-zeros |  | 0.200, 0.200 (1) |  |",
    ]


def test_a_slow_method_is_compared_on_its_own_data_sets(rows):
    table = tables.matched(rows).set_index("method")
    assert table["MSR"].to_dict() == {"fit": "0.300", "published-zeros": "0.200"}


def test_the_excess_over_fit_is_paired_by_data_set(rows, tmp_path):
    assert tables.against_fit(rows)["MSR"].tolist() == ["-0.100 (1)"]
    third = rows[rows["method"] == "published-zeros"].assign(replication=3, msr=0.35)
    results.add(tmp_path, "4", "published-zeros", third)
    assert tables.against_fit(results.read(tmp_path, "4"))["MSR"].tolist() == ["+0.100 ± 0.200 (1)"]


def test_the_papers_times_are_labelled(rows):
    table = tables.beside_paper(rows, "4", "seconds").set_index("method")
    assert table["J=100"].to_dict() == {
        "fit": "1.5",
        "published-zeros": "2",
        "*published-zeros, in the paper (other hardware)*": "*70.62*",
    }


def test_only_the_slots_of_a_page_are_replaced():
    page = "a\n<!-- table: x -->\nold\n<!-- end -->\nb\n<!-- table: y -->\n<!-- end -->\n"
    expected = page.replace("old\n", "\nnew\n\n").replace("y -->\n", "y -->\n\nNot run.\n\n")
    assert report.filled(page, {"x": "new"}) == expected


def test_the_docs_show_the_committed_results():
    page = report.DOCS.read_text(encoding="utf-8")
    assert "<!-- table: SPI -->" in page
    assert "Not run." not in page
    assert report.filled(page, report.make_tables(results.COMMITTED)) == page
