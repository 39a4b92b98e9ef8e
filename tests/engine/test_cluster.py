import os
import signal

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from distributed import Client, LocalCluster

import pybjme
from benchmarks.surveys import Schools
from pybjme._engine.cluster import ClusterSample


@pytest.fixture(scope="module")
def responses():
    return pybjme.simulate(12_000, 30, 3, correlation=0.3).responses


@pytest.fixture(scope="module")
def local(responses):
    return pybjme.fit(responses, 3)


@pytest.fixture(scope="module")
def client(local):
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


def test_a_worker_with_another_version_is_named(client, responses):
    def set_version(version):
        import pybjme

        pybjme.__version__ = version

    address = next(iter(client.nthreads()))
    client.run(set_version, "0.0.9", workers=[address])
    try:
        for data, options in ((responses, {"client": client}), (dd.from_pandas(responses), {})):
            with pytest.raises(pybjme.InputError, match=f"pybjme 0.0.9 on '{address}'\\."):
                pybjme.fit(data, 3, **options)
    finally:
        client.run(set_version, pybjme.__version__)


def assert_same(fit, local):
    assert fit.penalty == pytest.approx(local.penalty)
    for name in ("loadings", "intercepts", "factor_correlations", "scores"):
        np.testing.assert_allclose(getattr(fit, name), getattr(local, name), atol=1e-4)
    np.testing.assert_allclose(fit.joint.loadings, local.joint.loadings, atol=1e-4)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        lambda frame: da.from_array(frame.to_numpy(), chunks=(1100, 30)),
        lambda frame: dd.from_pandas(frame, npartitions=3),
    ],
    ids=["pandas", "dask array", "dask frame"],
)
def test_a_cluster_agrees_with_one_machine(client, responses, local, convert):
    assert_same(pybjme.fit(convert(responses), 3, client=client), local)


def test_the_costly_figures_are_computed_on_the_cluster(client, responses, local):
    fit = pybjme.fit(responses, 3, client=client)
    assert fit.log_likelihood == pytest.approx(local.log_likelihood, abs=1)
    np.testing.assert_allclose(fit.loadings_se, local.loadings_se, rtol=0.08)
    assert fit.srmr == pytest.approx(local.srmr, abs=1e-4)


def test_states_stay_on_the_workers(client, responses, monkeypatch):
    from pybjme._engine.passes import EStepSums

    received, wait = [], ClusterSample._wait
    monkeypatch.setattr(
        ClusterSample, "_wait", lambda *a: received.append(wait(*a)) or received[-1]
    )
    pybjme.fit(responses, 3, client=client)
    sweeps = [r[0] for r in received if isinstance(r, dict) and isinstance(r[0], EStepSums)]
    assert max(sum(np.size(part) for part in sums) for sums in sweeps) < 30 * 30
    # Besides the sweeps: the category counts, the plan, the rows' keys and the scores.
    assert len(received) - len(sweeps) == 4


def test_a_killed_worker_changes_nothing(client, responses, local, monkeypatch):
    passes, run = [], ClusterSample.map

    def run_and_kill(sample, work, states, *arguments):
        passes.append(work)
        if len(passes) == 5:
            holder = next(iter(client.who_has(list(states)).values()))[0]
            os.kill(client.run(os.getpid)[holder], signal.SIGKILL)
        return run(sample, work, states, *arguments)

    monkeypatch.setattr(ClusterSample, "map", run_and_kill)
    before = set(client.nthreads())
    assert_same(pybjme.fit(responses, 3, client=client), local)
    assert before - set(client.nthreads())


def test_a_cluster_without_workers_is_an_error_and_not_a_hang(responses, monkeypatch):
    monkeypatch.setattr("pybjme._engine.cluster._DESERTED_SECONDS", 1)
    empty = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with (
        empty,
        Client(empty, set_as_default=False) as client,
        pytest.raises(ConnectionError, match="no workers"),
    ):
        pybjme.fit(responses, 3, client=client)


def test_something_else_as_client_is_refused(responses):
    with pytest.raises(pybjme.InputError, match=r"client must be a dask\.distributed\.Client"):
        pybjme.fit(responses, 3, client="localhost")


def test_partial_credit_items(client, responses):
    there, here = (pybjme.fit(responses, 3, item_type="gpcm", client=c) for c in (client, None))
    assert_same(there, here)


@pytest.mark.filterwarnings("ignore:.*rows have the code 0")
def test_response_styles_and_a_general_factor(client):
    truth = pybjme.simulate(12_000, 30, 3, acquiescence=0.6, careless=0.1, general_factor=True)
    options = {"response_styles": True, "general_factor": True}
    there, here = (pybjme.fit(truth.responses, 3, client=c, **options) for c in (client, None))
    assert_same(there, here)
    np.testing.assert_allclose(there.careless, here.careless, atol=0.01)
    assert there.log_likelihood == pytest.approx(
        here.log_likelihood, abs=4 * here.log_likelihood_se
    )


def test_groups(client):
    truth = pybjme.simulate(12_000, 30, 3, n_groups=4, dif=0.1)
    there, here = (
        pybjme.fit(truth.responses, 3, groups=truth.groups, client=c) for c in (client, None)
    )
    assert_same(there, here)
    np.testing.assert_allclose(there.group_means, here.group_means, atol=1e-3)
    assert there.dif[["item", "group"]].equals(here.dif[["item", "group"]])
    np.testing.assert_allclose(there.dif.se, here.dif.se, rtol=0.03)


def test_clusters_that_cross_the_workers_blocks_and_covariates(client):
    data = Schools().draw(0)
    options = {"items": "q*", "groups": "group", "covariates": "x + b", "clusters": "school"}
    here = pybjme.fit(data, 3, sampling_weights="weight", **options)
    parts = dd.from_pandas(data, npartitions=5)
    there = pybjme.fit(parts, 3, sampling_weights="weight", client=client, **options)
    np.testing.assert_allclose(there.parameters.estimate, here.parameters.estimate, atol=5e-3)
    np.testing.assert_allclose(there.parameters.se, here.parameters.se, rtol=0.04)
    spread = (there.plausible_values(1).loc[0] - here.scores) / here.scores_se
    assert spread.std().between(0.95, 1.08).all()
