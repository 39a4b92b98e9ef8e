import multiprocessing
import os
import subprocess
import sys
import threading

import pandas as pd
import pytest
from threadpoolctl import threadpool_info

import pybjme
from pybjme._engine.workers import Workers


@pytest.fixture(scope="module")
def responses():
    return pybjme.simulate(7000, 50, 3).responses


def test_any_number_of_threads_gives_the_same_errors(responses):
    one, two = (pybjme.fit(responses, 3, threads=threads) for threads in (1, 2))
    assert one.loadings_se.equals(two.loadings_se)


def test_any_number_of_threads_gives_the_same_bits(responses):
    one, *others = (pybjme.fit(responses, 3, threads=threads) for threads in (1, 2, 5))
    for other in others:
        for name in ("loadings", "intercepts", "scores", "cv"):
            pd.testing.assert_frame_equal(
                getattr(one, name), getattr(other, name), check_exact=True
            )
        assert one.joint.objective == other.joint.objective


def test_a_fit_leaves_no_threads_and_gives_blas_back(responses):
    pybjme.fit(responses[:300], 3)
    before = threading.active_count(), threadpool_info()
    pybjme.fit(responses, 3, threads=2, progress=True)
    assert (threading.active_count(), threadpool_info()) == before


def objective_of(responses):
    return pybjme.fit(responses, 3, threads=2).objective


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_fit_after_its_parent(responses):
    expected = objective_of(responses)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(objective_of, (responses,)).get(timeout=300) == expected


def test_an_interruption_stops_the_jobs_that_are_running():
    started, stopped = threading.Event(), threading.Event()

    def job(interrupts):
        if interrupts:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        try:
            while True:
                workers.tick()
        finally:
            stopped.set()

    with pytest.raises(KeyboardInterrupt), Workers(2) as workers:
        workers.parallel_map(job, [True, False])
    assert stopped.wait(60)


def test_progress_is_shown_only_when_wanted(responses, capsys):
    pybjme.fit(responses[:500], 3)
    assert "%" not in capsys.readouterr().err
    pybjme.fit(responses[:500], 3, progress=True)
    assert "%|" in capsys.readouterr().err


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    return subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=True
    )


def test_importing_starts_nothing_heavy():
    loaded = run_python("import sys, pybjme; print(*sys.modules)").stdout.split()
    assert not {"rpy2", "dask", "distributed", "sklearn", "matplotlib"} & set(loaded)


SMALL_KERNEL = (
    "import numpy as np; from pybjme._kernels.items import pivot; "
    "m = np.array([[4.0]]); pivot(m, 0); print(m[0, 0])"
)


def test_compiling_is_announced_once_and_cached(tmp_path):
    first, second = (run_python(SMALL_KERNEL, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2))
    assert first.stderr.count("compiling") == 1
    assert "compiling" not in second.stderr
