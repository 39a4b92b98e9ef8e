import pandas as pd
import pytest

import pybjme
from studies import results, runner
from studies.__main__ import main
from studies.design import CONDITIONS, replication
from studies.methods import METHODS


def stable(folder, study):
    return results.read(folder, study).drop(columns="seconds")


@pytest.fixture(scope="module")
def straight_through(tmp_path_factory):
    folder = tmp_path_factory.mktemp("results")
    assert main(["run", "2", "--methods", "fit", "--replications", "1", f"--results={folder}"]) == 0
    return folder


def test_the_command_writes_results_tables_and_plots(straight_through):
    rows = pd.read_csv(straight_through / "study2" / "fit.csv")
    assert sorted(rows["condition"]) == sorted(c.label for c in CONDITIONS["2"])
    assert rows["loadings_error"].between(0.05, 1).all()
    assert f"{rows['msr'][0]:.3f}" in (straight_through / "tables.md").read_text(encoding="utf-8")
    for name in ("selection", "recovery"):
        assert (straight_through / f"study2-{name}.png").read_bytes().startswith(b"\x89PNG")


def test_an_interrupted_run_resumes_where_it_stopped(tmp_path, monkeypatch, straight_through):
    real, seeds = METHODS["fit"], []

    def interrupted_once(data):
        seeds.append(data.seed)
        if len(seeds) == 3:
            raise KeyboardInterrupt
        return real(data)

    monkeypatch.setitem(METHODS, "fit", interrupted_once)
    command = ["run", "2", "--methods", "fit", "--replications", "1", f"--results={tmp_path}"]
    assert main(command) == 130
    assert len(results.read(tmp_path, "2")) == 2
    (tmp_path / "study2" / "fit.draft").write_text("condition,repl")  # as if killed while saving
    assert runner.run("2", ["fit"], tmp_path, 1) == 2
    assert runner.run("2", ["fit"], tmp_path, 1) == 0
    assert (len(seeds), len(set(seeds))) == (5, 4)
    pd.testing.assert_frame_equal(stable(tmp_path, "2"), stable(straight_through, "2"))


def test_a_cluster_gives_the_same_results(tmp_path, straight_through):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    command = ["run", "2", "--methods", "fit", "--replications", "1", f"--results={tmp_path}"]
    with distributed.LocalCluster(1, 1, processes=False, **options) as cluster:
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.workers[0].state.executed_count == 4
    pd.testing.assert_frame_equal(stable(tmp_path, "2"), stable(straight_through, "2"))


def test_no_seed_serves_twice():
    seeds = [
        replication(study, condition.label, number).seed + offset
        for study, conditions in CONDITIONS.items()
        for condition in conditions
        for number in range(1, 51)
        for offset in (*range(6), 99)
    ]
    assert len(set(seeds)) == len(seeds)


def test_a_start_shares_only_its_zeros_with_the_truth():
    data = replication("4", "J=50", 1)
    true = data.truth().loadings.to_numpy()
    for start in data.starts(5):
        assert ((start.loadings.to_numpy() == true) == (true == 0)).all()


@pytest.mark.needs_r
def test_spi_measures_undo_order_and_signs():
    key = pybjme.datasets.load_spi().key
    loadings = (0.1 + 1.9 * key).iloc[:, ::-1] * [1, -1, 1, 1, -1]
    found = replication("spi", "SPI", 1).assess(type("Estimate", (), {"loadings": loadings}))
    expected = {"point_biserial": 1, "on_key": 2, "off_key": 0.1, "zeros_off_key": 0}
    assert found == pytest.approx(expected | {"on_own_factor": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "3", "--methods", "mcmc"], "Study 3 has no mcmc"),
        (["run", "1", "--replications", "0"], "at least 1"),
        (["report"], "has no results"),
    ],
)
def test_bad_commands_are_explained(tmp_path, capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main([*arguments, f"--results={tmp_path}"])
    assert message in capsys.readouterr().err
