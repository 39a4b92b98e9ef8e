"""Speed and calibration of model fit: `python -m benchmarks.assessment [--write] [--quick]`."""

import argparse
import subprocess
import tempfile
import timeit
import warnings
from pathlib import Path

import pybjme
from benchmarks import calibration
from benchmarks.cases import Case, median_seconds, peak_gigabytes
from benchmarks.real_data import has_r
from benchmarks.reporting import machine, markdown, publish
from benchmarks.speed import LARGE, SPI, apart
from pybjme._result.fit import results_of

_MIRT_LIMIT = 90  # seconds
# mirt is given pybjme's estimates, so that only its M2 is timed.
_MIRT = """
arguments <- commandArgs(TRUE)
pkgload::load_all(arguments[1], quiet = TRUE)
model <- as_mirt(readRDS(arguments[2]), arguments[3])
seconds <- system.time(found <- mirt::M2(model, type = "C2", QMC = TRUE))[["elapsed"]]
cat(seconds, found$M2, found$df, found$RMSEA, found$CFI, as.character(packageVersion("mirt")))
"""


def time_figures(case: Case, with_stability: bool) -> dict[str, float]:
    """The seconds of a warm fit and of each figure from nothing, and the peak memory after C2."""
    responses = case.load()[0]
    fit = pybjme.fit(responses, case.n_factors, progress=False)
    known = results_of(fit).post.known

    def afresh(name: str) -> float:
        return median_seconds(lambda: (known.clear(), getattr(fit, name)))

    found = {"fit": median_seconds(lambda: pybjme.fit(responses, case.n_factors, progress=False))}
    found["`fit_indices`"], found["peak"] = afresh("fit_indices"), peak_gigabytes()
    found["`item_fit`, `person_fit` and `local_dependence`"] = afresh("item_fit")
    found["`omega`"] = afresh("omega")
    if with_stability:
        found["`stability(200)`"] = timeit.timeit(lambda: fit.stability(progress=False), number=1)
    return found


def beside_mirt(case: Case, seconds: float) -> list[dict]:
    """The same model's C2 here and in mirt; nothing if mirt is absent."""
    if subprocess.run(["Rscript", "-e", "library(mirt)"], capture_output=True).returncode:
        print("Leaving out mirt's M2, as mirt is not installed.")
        return []
    responses = case.load()[0]
    fit = pybjme.fit(responses, case.n_factors, progress=False)
    with tempfile.TemporaryDirectory() as folder:
        saved, data = Path(folder, "fit.rds"), Path(folder, "data.csv")
        pybjme.r.write_rds(fit, saved)
        responses.to_csv(data, index=False)
        command = [
            "Rscript",
            "-e",
            _MIRT.strip(),
            Path(__file__).parents[1] / "r_bridge",
            saved,
            data,
        ]
        try:
            output = subprocess.run(
                command, capture_output=True, text=True, check=True, timeout=_MIRT_LIMIT
            )
        except subprocess.TimeoutExpired:
            least = _MIRT_LIMIT - 15  # R's start and the conversion take less than that
            times = f"over {least / seconds:,.0f}"
            return [
                {"method": "`fit_indices`", "seconds": seconds, "times pybjme's": 1.0},
                {
                    "method": "mirt's `M2`, stopped",
                    "seconds": f"over {least}",
                    "times pybjme's": times,
                },
            ]
    *figures, version = output.stdout.split()[-6:]
    rows = {
        "`fit_indices`": [seconds, *fit.fit_indices[["c2", "df", "rmsea", "cfi"]]],
        f"mirt {version}, `M2`": list(map(float, figures)),
    }
    return [
        {"method": name, "seconds": own, "times pybjme's": own / seconds, "C2": f"{c2:,.0f}"}
        | {"df": f"{df:,.0f}", "RMSEA": f"{rmsea:.4f}", "CFI": f"{cfi:.4f}"}
        for name, (own, c2, df, rmsea, cfi) in rows.items()
    ]


def speed(page: str | None, with_mirt: bool) -> None:
    """The times of every figure, beside those of a fit and of mirt."""
    publish("machine", f"{machine()}.", page)
    cases = [SPI, LARGE] if apart(has_r) else [LARGE]
    found = {case: apart(time_figures, case, case == SPI) for case in cases}
    rows = [
        {"data": str(case), "work": name, "seconds": seconds, "fits' time": seconds / times["fit"]}
        | {"peak GB": f"{times['peak']:.2f}" if name == "`fit_indices`" else ""}
        for case, times in found.items()
        for name, seconds in times.items()
        if name not in ("peak", "fit")
    ]
    publish("times", markdown(rows), page)
    if (
        with_mirt
        and SPI in found
        and (rows := apart(beside_mirt, SPI, found[SPI]["`fit_indices`"]))
    ):
        publish("mirt", markdown(rows), page)


def main() -> None:
    """Measure, print and, on request, write the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--write", action="store_true", help="update docs/model-fit.md")
    parser.add_argument("--quick", action="store_true", help="leave out mirt")
    parts = ("speed", *calibration.TABLES)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    arguments = parser.parse_args()
    page = "model-fit.md" if arguments.write else None
    warnings.simplefilter("ignore", UserWarning)
    for part in arguments.parts or parts:
        if part not in parts:
            parser.error(f"{part!r} is none of {', '.join(parts)}")
        if part == "speed":
            speed(page, not arguments.quick)
        else:
            publish(part, markdown(calibration.TABLES[part]()), page)


if __name__ == "__main__":
    main()
