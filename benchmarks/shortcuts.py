"""What the shortcuts cost in accuracy, and whether estimates stay right as N grows."""

from dataclasses import replace

import numpy as np

import pybjme
from benchmarks.designs import SHORT_SCALES, Design
from pybjme._control import Control
from pybjme._engine.source import open_sample
from pybjme._engine.workers import Workers
from pybjme._integration.likelihood import log_likelihood
from pybjme._integration.uncertainty import uncertainty
from pybjme._kernels.layout import hermite_rule
from pybjme._result.fit import results_of
from pybjme.metrics import align

FIRST_SEED = 1000
SHORT = {
    "16 binary, slopes of 1.8": Design(0, 16, 2, 2, main_slopes=(1.8, 1.8), cross_share=0),
    "10 with four categories": Design(0, 10, 2, 4, cross_share=0),
}


def large_samples() -> list[dict]:
    """The slopes' errors in standard errors, on short tests."""
    rows = []
    for name, design in SHORT.items():
        for n_respondents, count in ((1000, 100), (20_000, 60), (200_000, 40)):
            scores = []
            for seed in range(count):
                truth = replace(design, n_respondents=n_respondents).draw(FIRST_SEED + seed)
                fit, true = pybjme.fit(truth.responses, 2), truth.loadings.to_numpy()
                errors = align(fit.loadings, true).to_numpy() - true
                main = fit.loadings.abs().to_numpy().argmax(axis=1)
                scores.append(
                    errors[true != 0] / fit.loadings_se.to_numpy()[range(len(main)), main]
                )
            rows.append(
                {
                    "items": name,
                    "N": f"{n_respondents:,}",
                    "data sets": count,
                    "mean z": f"{np.mean(scores):.2f}",
                    "covered": f"{np.mean(np.abs(scores) < 1.96):.1%}",
                }
            )
    return rows


def _again(compute, fit, **changes):
    """A figure of a fit under other constants."""
    results = results_of(fit)
    table = [results.record.table] if compute is uncertainty else []
    with Workers() as workers:
        sample = open_sample(results.post.source.responses, workers)
        return compute(sample, results.record.parameters, *table, Control(**changes))


def _estimates(data, n_factors: int, exact: dict, quick: dict | None = None, **options) -> str:
    """The distance between the fits under two sets of constants."""
    first = pybjme.fit(data, n_factors, _control=Control(**exact), **options)
    facets = options.get("facets", False)
    second = pybjme.fit(data, n_factors, facets=facets, _control=Control(**quick or {}))
    loadings = align(second.loadings, first.loadings)
    distance = ((loadings - first.loadings) / first.loadings_se).abs().max().max()
    n_other = int(((loadings == 0) != (first.loadings == 0)).to_numpy().sum())
    return f"slopes within {distance:.2f} standard errors; {n_other} other zeros"


def _errors(fit, exactly: dict | None = None, **changes) -> str:
    exact = _again(uncertainty, fit, ample_answers=10**9, sketch_from=np.inf, **exactly or {})
    found = _again(uncertainty, fit, **changes)
    by_number = results_of(fit).record.by_number
    misses = np.abs(by_number(found.errors) / by_number(exact.errors) - 1)
    return (
        f"standard errors off by {np.nanmean(misses):.1%}, and at most by {np.nanmax(misses):.1%}"
    )


def _scores(n_factors: int) -> str:
    """The scores of eight binary items a factor, beside those from a dense grid."""
    design = replace(SHORT["16 binary, slopes of 1.8"], n_items=8 * n_factors, n_factors=n_factors)
    truth = replace(design, n_respondents=2000).draw(FIRST_SEED)
    fit, (nodes, masses) = pybjme.fit(truth.responses, n_factors), hermite_rule(31).T
    parameters, answers = results_of(fit).record.parameters, truth.responses.to_numpy()
    grid = np.indices((len(nodes),) * n_factors).reshape(n_factors, -1).T
    theta = nodes[grid] @ np.linalg.cholesky(parameters.covariance).T
    logs = np.log(parameters.probabilities(theta))
    shares = np.exp(answers @ logs[:, :, 1].T + (1 - answers) @ logs[:, :, 0].T)
    shares *= masses[grid].prod(axis=1)
    shares /= shares.sum(axis=1, keepdims=True)
    means = shares @ theta
    ratios = fit.scores_se / np.sqrt(shares @ theta**2 - means**2)
    return (
        f"scores within {(fit.scores - means).abs().max(axis=None):.3f}; "
        f"their errors off by at most {(ratios - 1).abs().max(axis=None):.1%}"
    )


def _c2(data, n_factors: int) -> str:
    """C2 beside its value with a covariance from many more points."""
    found, exact = (
        pybjme.fit(data, n_factors, _control=control).fit_indices
        for control in (Control(), Control(c2_fewest_points=65_536))
    )
    return f"C2 {found.c2:.1f} for {exact.c2:.1f}, on {exact.df:.0f} degrees of freedom"


def _resamples(data, n_factors: int) -> str:
    """The bootstrap's intervals beside those of the same resamples, fitted to convergence."""
    fits = [
        pybjme.fit(data, n_factors, _control=control)
        for control in (Control(), Control(coarse_tol=1e-5, coarse_steps=400))
    ]
    found, exact = (
        (own.upper - own.lower).to_numpy()[fits[0].loadings != 0]
        for own in (fit.stability(200) for fit in fits)
    )
    misses = np.abs(found / exact - 1)
    return f"intervals' widths off by {misses.mean():.1%}, and at most by {misses.max():.1%}"


def shortcuts() -> list[dict]:
    """Each shortcut beside the exact answer."""
    large, long = (
        Design(50_000).draw(FIRST_SEED).responses,
        pybjme.simulate(10_000, 300, 5).responses,
    )
    short = Design(20_000, 32, 4, 2, main_slopes=(1.8, 1.8)).draw(FIRST_SEED).responses
    bank = long.where(np.random.default_rng(0).random(long.shape) < 0.15)
    faceted = pybjme.simulate(5000, 30, 3, 2, seed=FIRST_SEED, facets=(4, 3, 2))
    five = pybjme.simulate(2000, 60, 5, seed=FIRST_SEED, facets=(3, 2, 2))
    with_facets = pybjme.fit(five.responses, 5, facets=five.facets)
    steep = SHORT_SCALES["steep items, floor effects"].draw(FIRST_SEED).responses
    ordinary = Design().draw(FIRST_SEED).responses
    everyone = {"correlation_work": 1e15}
    of_large, of_long, of_short = pybjme.fit(large, 5), pybjme.fit(long, 5), pybjme.fit(short, 4)
    longer = _again(log_likelihood, of_short, fewest_draws=4096, most_draws=4096)
    thinned = pybjme.fit(large, 5, _control=Control(residual_work=8e6, correlation_work=8e6))
    many = {"fewest_draws": 256, "negligible_bias": 0.03}
    rows = [
        (
            "The rotation is that of a subsample",
            "over 2 × 10⁸ / J² answers an item, held between 2,000 and 100,000",
            "10,000 × 300",
            _estimates(long, 5, everyone),
        ),
        (
            "First-order polychorics give the start",
            "over 6,000 categories, or very thin pairs",
            "10,000 × 300, 15 % observed",
            _estimates(bank, 5, {}, {"polychoric_categories": 0}),
        ),
        (
            "Cells are float32, and iterations stop at `tol`",
            "always",
            "50,000 × 40",
            _estimates(large, 5, {}, tol=1e-5),
        ),
        (
            "The bound's maximum is not corrected",
            "long tests",
            "2,000 × 300",
            _estimates(long[:2000], 5, {"negligible_bias": 1e-3}),
        ),
        (
            "The correction uses random draws",
            "over two or three factors",
            "20,000 × 32, binary",
            _estimates(short, 4, many),
        ),
        (
            "The same, where it is hardest",
            "a few steep items a factor, with floor effects",
            "16,000 × 18, K = 6",
            _estimates(steep, 6, many | {"fewest_draws": 2048, "most_draws": 2048}),
        ),
        (
            "The correction uses random draws beside facets",
            "with facets",
            "5,000 × 30, binary, nine facets",
            _estimates(faceted.responses, 3, many, facets=faceted.facets),
        ),
        (
            "The log-likelihood is simulated",
            "over three factors",
            "20,000 × 32, binary",
            f"{of_short.log_likelihood - longer.value:.1f} from a long run; stated errors "
            f"{of_short.log_likelihood_se:.1f} and {longer.error:.1f}",
        ),
        (
            "The information is from a subsample",
            "over 2,500 answers an item, or up to 40,000 where posteriors are wide",
            "10,000 × 300",
            _errors(of_long),
        ),
        (
            "The same, where it is hardest",
            "a few steep items a factor, with floor effects",
            "16,000 × 18, K = 6",
            _errors(pybjme.fit(steep, 6)),
        ),
        (
            "The information is integrated on fewer than four spheres of nodes",
            "over two factors, unless the posteriors are wide",
            "1,000 × 40",
            _errors(pybjme.fit(ordinary, 5), {"sphere_limits": (0, 0)}),
        ),
        (
            "The scores' curved part is cut to random sums",
            "over 4 × 10⁹ products of scores, and 60 % of the cells observed",
            "10,000 × 300, all respondents",
            _errors(of_long, ample_answers=10**9),
        ),
        (
            "Beside facets, the information takes few nodes of the traits",
            "with facets",
            "2,000 × 60, K = 5, 15 facets",
            _errors(with_facets, {"nodes_beside_facets": 120}),
        ),
        (
            "The information is inverted item by item",
            "over 3,000 parameters",
            "10,000 × 300",
            _errors(of_long, joint_information_up_to=0),
        ),
        (
            "Residual correlations are from a subsample",
            "over 10¹⁰ / J² answers an item, held between 2,000 and 100,000",
            "50,000 × 40, cut to 5,000",
            f"SRMR {thinned.srmr:.3f} for {of_large.srmr:.3f}",
        ),
        ("Scores come from a small grid", "one or two traits", "2,000 × 16, binary", _scores(2)),
        (
            "Scores are those of the Gaussian posterior",
            "over two traits",
            "2,000 × 24, binary",
            _scores(3),
        ),
        ("C2's covariance is simulated", "always", "1,000 × 40", _c2(ordinary, 5)),
        (
            "Resamples stop at a coarse tolerance, without the correction",
            "in `stability()`",
            "1,000 × 40",
            _resamples(ordinary, 5),
        ),
    ]
    return [
        dict(zip(("shortcut", "when", "measured on", "error"), row, strict=True)) for row in rows
    ]
