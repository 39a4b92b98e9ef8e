"""What a fit's figures should be, in plain NumPy and pandas. Nothing here imports pybjme."""

import pytest

pytest.register_assert_rewrite("truth.checks", "truth.findings")
