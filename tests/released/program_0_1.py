"""A user's program, written against release 0.1 with positional arguments wherever it took them.

It stands for such programs and is never to be edited. It writes its fits into the folder that it is
given; those that release 0.1 wrote are kept in `saved_by_0_1`.
"""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np

import pybjme
from pybjme import metrics, plots
from pybjme.sklearn import SparseIFA

matplotlib.use("agg")
folder = Path(sys.argv[1])

truth = pybjme.simulate(300, 10, 2, 3, 0.3, 4)
answers = truth.responses.mask(np.random.default_rng(0).random((300, 10)) < 0.05, 9)
weights = 1 + np.arange(300) % 2
pattern = (truth.loadings != 0).astype(float)
read = pybjme.read_responses(answers, "item1:item10", 9)

fits = {
    "default": pybjme.fit(
        answers, range(1, 4), "cv", True, "polychoric", None, 0.0, weights, "item*", [9], 2, 0.01,
        1, 1, False, None,
    ),
    "confirmatory": pybjme.fit(read, 2, 10, True, [[1, 0.3], [0.3, 1]], pattern, 0.1),
    "joint": pybjme.fit(read, 2, 12, False, "identity"),
    "published": pybjme.fit_published(read, 2, 12, "polychoric", 1, truth, 3),
}  # fmt: skip

figures = {}
for name, fit in fits.items():
    fit.save(folder / f"{name}.bjme")
    again = pybjme.load(folder / f"{name}.bjme")
    figures[name] = {
        "method": again.method,
        "shape": again.scores.shape,
        "loadings": metrics.align(again.loadings, truth.loadings).to_numpy().tolist(),
        "scores": again.score(answers[:3], se=True).to_numpy().tolist(),
        "probability": again.predict_proba(answers[:1]).iloc[0, 0],
        "bic": again.bic,
        "srmr": again.srmr,
        "n_parameters": again.n_parameters,
        "penalty": again.penalty,
        "joint": again.joint.method,
    }
(folder / "figures.json").write_text(json.dumps(figures) + "\n")

fit = fits["default"]
fit.report(folder / "report.html")
print(fit.summary(sort=True, digits=3), fit.cv["error"].min(), fit.loadings_se, fit.intercepts_se)
print(fit.factor_choice[["n_factors", "n_empty", "n_parameters", "bound", "bic", "chosen"]])
print(metrics.recovery(fit, truth, 0.01), metrics.point_biserial(fit.loadings, pattern))
print(pybjme.polychoric(answers, missing=9), read.summary(), read.to_frame())
for plot in (plots.loadings, plots.factor_correlations, plots.cv_curve, plots.factor_choice):
    plot(fit, None)
plots.regularization_path(fit, None)
plots.category_curves(fit, "item1", None)
print(SparseIFA(2, min_loading=0.0, missing=9).fit(answers, None, weights).transform(answers))

answers.to_csv(folder / "answers.csv", index=False)
for command in (
    "fit answers.csv -k 2 --penalty 10 --min-loading 0 --missing 9 --starts 2 --seed 1 -o out",
    "score out answers.csv --se -o scores.csv",
):
    subprocess.run([sys.executable, "-m", "pybjme", *command.split()], cwd=folder, check=True)
