"""The package's long description: the README, for a page that lacks the files beside it."""

import re
from pathlib import Path

from setuptools import setup

readme = Path(__file__).with_name("README.md").read_text("utf-8")
# The project has no public address, so a relative link becomes its words and its file's name.
readme = re.sub(r"!\[[^\]]*\]\((?!\w+://)[^)]*\)\n*", "", readme)
readme = re.sub(r"\[([^\]]*)\]\(#[^)]*\)", r"\1", readme)
readme = re.sub(
    r"\[([^\]]*)\]\((?!\w+://)([^)#]+)[^)]*\)",
    lambda link: f"`{link[2]}`" if link[1] == link[2] else f"{link[1]} (`{link[2]}`)",
    readme,
)
setup(
    long_description=f"{readme}\nThe files that this page names are in the source archive.\n",
    long_description_content_type="text/markdown",
)
