"""The recipes that a newcomer copies first run as written, and without a warning."""

import re
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# The recipe of docs/paper.md needs R's data.
JOBS = ["structure", "confirming", "groups", "waves", "multiple-choice", "banks"]


@pytest.mark.filterwarnings("error::pybjme.DataWarning", "error::pybjme.FitWarning")
@pytest.mark.parametrize("page", ["README.md", *(f"docs/{job}.md" for job in JOBS)])
def test_the_first_python_block_runs(page, tmp_path, monkeypatch):
    for folder in ("data", "docs/examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    text = (ROOT / page).read_text(encoding="utf-8")
    exec(re.findall(r"```python\n(.*?)```", text, re.DOTALL)[0], {})
