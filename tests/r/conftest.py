import os

import pytest

from pybjme.r._session import rpy2_module


@pytest.fixture(scope="session")
def r():
    """Evaluates R code through rpy2's own converters, which the product does not use."""
    return rpy2_module("robjects").r


@pytest.fixture(scope="session")
def needs_package(r):
    def check(package, optional=False):
        if not r(f'(requireNamespace("{package}", quietly = TRUE))')[0]:
            give_up = pytest.fail if os.environ.get("CI") and not optional else pytest.skip
            give_up(f"needs the R package {package}")

    return check
