import importlib.util
import os
import shutil
import subprocess
from functools import cache

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

# Seeded, and without deadlines: a first example may wait for Numba.
settings.register_profile("pybjme", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("pybjme")


def pytest_configure(config):
    config.addinivalue_line("markers", "needs_r: needs R, psych, psychTools and rpy2")
    config.addinivalue_line("markers", "needs_mirt: also needs mirt, which Debian's R lacks")
    config.addinivalue_line("markers", "on_every_r: runs on the system's R and on the current one")
    # Test processes share the cores, and the threads of their matrix products would fight for them.
    if hasattr(config, "workerinput"):
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
        threadpool_limits(1)


@cache
def what_r_lacks():
    if shutil.which("Rscript") is None:
        return "R"
    if importlib.util.find_spec("rpy2") is None:
        return "rpy2"
    check = ["Rscript", "-e", "library(psych); library(psychTools)"]
    return "psych or psychTools" if subprocess.run(check, capture_output=True).returncode else None


def pytest_runtest_setup(item):
    if item.get_closest_marker("needs_r") and what_r_lacks():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"{what_r_lacks()} is not installed; `make test` says how to get it")
