"""Putting measured tables on the screen and into the docs."""

import platform
import re
from importlib.metadata import version
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_info

from pybjme._engine.workers import available_cores

DOCS = Path(__file__).parents[1] / "docs"


def machine() -> str:
    """The processor and the versions that matter."""
    name, features = platform.processor() or platform.machine(), ""
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        text = cpuinfo.read_text()
        name = next(iter(re.findall(r"model name\s*: (.*)", text)), name)
        # Virtual machines of several generations go by one name.
        if "GHz" not in name and (clock := re.search(r"cpu MHz\s*: ([\d.]+)", text)):
            name += f" at {float(clock[1]) / 1000:.1f} GHz"
        features = "AVX-512" if "avx512f" in text else "AVX2" if "avx2" in text else ""
    libraries = ", ".join(f"{library} {version(library)}" for library in ("NumPy", "Numba"))
    # The standard errors' products take twice as long with kernels for an older processor.
    if kernels := {own["architecture"] for own in threadpool_info() if "architecture" in own}:
        libraries += f", OpenBLAS's {' and '.join(sorted(kernels))} kernels"
    hardware = ", ".join(filter(None, [name, features, f"{available_cores()} cores"]))
    return f"{hardware}; Python {platform.python_version()}, {libraries}"


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    if value != value:
        return ""
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def markdown(rows: list[dict]) -> str:
    """A table with one row for each dictionary."""
    table = pd.DataFrame(rows).map(
        lambda cell: figure(cell) if isinstance(cell, float) else str(cell)
    )
    lines = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)


def publish(name: str, text: str, page: str | None) -> None:
    """Print a result and, if a page of the docs is given, put it between that page's markers."""
    print(f"\n## {name}\n\n{text}", flush=True)
    if page is not None:
        before, marker, rest = (DOCS / page).read_text("utf-8").partition(f"<!-- {name} -->\n")
        if not marker:
            raise SystemExit(f"docs/{page} has no marker <!-- {name} -->.")
        (DOCS / page).write_text(
            before + marker + text + "\n" + rest[rest.index("<!-- end -->") :], "utf-8"
        )
