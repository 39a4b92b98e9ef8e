"""The statistical constants of the estimators, each with its reason.

They are internal, and are saved with a fit so that its result can be traced. Constants that cannot
change a result, such as the sizes of blocks, stay beside the code that uses them.
"""

from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Control:
    """The defaults are what every user gets. Tests pass other values to reach a rule cheaply."""

    # Subsamples, in answers an item. The first is enough to estimate an item or a pair roughly, the
    # second for a trial or a check, and the third gives a standard error to about 2 %.
    rough_answers: int = 200
    trial_answers: int = 500
    ample_answers: int = 2000
    # Rival models are fitted to this many.
    pilot_answers: int = 4000
    # This many give a correlation to 0.003, which is far under any model error that matters.
    most_answers: int = 100_000
    # Long tests need fewer respondents. The start's correlations may count this many pairs of
    # answers, and the residual correlations the second number.
    correlation_work: float = 2e8
    residual_work: float = 1e10
    # λ is one number. It is cross-validated on this many cells, and at most this many answers an
    # item. The check of the categories' order looks at as many cells.
    tuning_cells: int = 150_000
    tuning_most_answers: int = 1000
    # A sum over fewer respondents is far from normal, be it for a pair of items or in item fit.
    fewest_respondents: int = 20

    # The start. The table of all categories by all categories grows with the square of their
    # number, so beyond this many, first-order polychorics stand in.
    polychoric_categories: int = 6000
    # With a smaller share of the cells observed, pairs are thin or restricted in range.
    incomplete_below: float = 0.6
    # Above this second eigenvalue of the walk from item to respondent to item, the design has
    # regions that hardly meet. Random designs stay far under it, as do booklets with a common part.
    loose_design: float = 0.7
    # A Heywood case would start the fit collapsed. The same holds for a general factor.
    smallest_uniqueness: float = 0.15
    # Standardised loadings well under the square root of this count as zero in a rotation.
    rotation_smoothing: float = 0.003
    # The random starts of a rotation.
    rotation_starts: int = 12

    # Model error. It grows from zero once the residuals' chi-square over its degrees of freedom is
    # this many standard errors above this ratio, which allows for its approximate variances.
    misfit_z: float = 3.0
    misfit_ratio: float = 1.2
    # Even a true model leaves this much, as the logistic curve is not quite the normal one.
    link_misfit: float = 0.005
    # A residual correlation is a product of loadings on minor factors, so the square of the floor
    # is a share of the model error. Ordinary questionnaires get 0.11 to 0.15.
    floor_share: float = 0.4
    # Too few factors leave a large error, which is no reason to drop loadings that matter.
    largest_floor: float = 0.15
    # The rotation's ε grows by this many times the model error. Less leaves many near-equal optima.
    smoothing_share: float = 2.0
    # Rows shorter than this share of the typical one are scaled as if they had that length.
    shortest_row: float = 0.5
    # With model error, a refit can turn the factors until the zeros fit best, which inflates their
    # correlations and the cross-loadings. So the correlations have a prior at the rotation's
    # values, which for each respondent counts as this many times the model error.
    prior_weight: float = 8.0
    # A rotation is a rival within this many standard errors of the best criterion.
    rival_z: float = 2.0

    # The number of factors. Variances are compared after adding this, so that the ratios of small
    # ones, such as those of doublets, do not count.
    gap_offset: float = 0.3
    # Correlated factors always make the first gap wide, so only this share of its logarithm counts.
    first_gap_share: float = 0.4
    # Gaps undercount where one trait dominates, and modularity where items have cross-loadings.
    # Weights from 2 to 3 do about equally well on real questionnaires.
    modularity_weight: float = 3.0
    # Its partial correlations have this added to the diagonal. With less, twin items make the sets.
    modularity_ridge: float = 1.0
    # A factor that multiplies some items' communalities by this is a trait, however small.
    new_trait_gain: float = 3.0
    # The search goes this many factors beyond the best score, and beyond the last gap whose
    # logarithm is half the widest's.
    further_levels: int = 4
    # A factor with fewer main items is a doublet or a minor factor.
    fewest_main_items: int = 3
    # The largest eigenvalues of this many shuffles vary little.
    n_shuffles: int = 3
    # A range with more values than this is narrowed by parallel analysis before any is fitted.
    fit_all_up_to: int = 8
    # A factor whose own part explains less than this, in items' variances, may be surplus.
    weak_factor: float = 1.0

    # Facets. The items of a set must, on average, correlate this much in what the traits leave of
    # them, and by this many standard errors. Minor factors of ordinary size give half as much.
    smallest_excess: float = 0.12
    facet_z: float = 1.5
    # Two parts of a set whose own facets would correlate less than this are two sets.
    largest_facet_correlation: float = 0.5
    # Partial correlations are taken with this added to the diagonal, which keeps them steady.
    partial_ridge: float = 0.3
    # Items that correlate more than this are twins, and may not stand in for their trait.
    twin_correlation: float = 0.9
    # A facet as large as a factor has taken the place of one if the factors explain less of its
    # items than this. A given set that holds all of a trait's items does so.
    detached_communality: float = 0.09
    # A fit without facets names the option if they would change a reliability by this much.
    material_facets: float = 0.03

    # The joint stage gets this many iterations at the default `tol`, and more at a tighter one.
    joint_iterations: int = 200
    # The paper stops at this change of the objective. The limit guards against a cycle.
    published_stop: float = 5.0
    published_iterations: int = 5000
    # The paper counts a slope of at most this size as zero.
    published_zero: float = 0.01

    # The chance that sampling error gives ordered items the warning about their order, or makes a
    # facet of some size.
    order_level: float = 0.01
    # In standard deviations of the rest score. Response styles cause smaller reversals, such as
    # 0.4 in a negatively worded item. Wrong options and "don't know" cause 0.7 to 1.
    order_reversal: float = 0.55
    # A smaller one counts if a tenth of the items, and at least three, have one.
    order_common_reversal: float = 0.25

    # The refinement. A normal prior with standard deviation 5 keeps the slopes of twin items
    # finite. It moves an ordinary slope by a few hundredths of its standard error.
    slope_precision: float = 1 / 25
    # Two factors that merge must leave a matrix that can be inverted.
    smallest_eigenvalue: float = 0.01
    # The largest posterior standard deviation of an item's η for which 2, 4 and 8 Gauss-Hermite
    # nodes do; beyond, 16. A rule with a node at the centre would reward slopes for being steep.
    node_limits: tuple[float, ...] = (0.7, 1.3, 2.0)
    # Where this many nodes are needed, full steps of the posterior covariances can oscillate.
    damped_from: int = 8
    # The item models ignore the uncertainty about θ, which on a questionnaire of ordinary length
    # takes about a third of their curvature away. BIC's price is raised to make up for that.
    loading_price: float = 1.5
    # If the answers tell less than this share of a factor's own variance, the rise is measured.
    poorly_measured: float = 0.35
    # A coarse phase ends at a step this small, in units of log-likelihood an item. That changes the
    # width of the bootstrap's intervals by about a hundredth.
    coarse_tol: float = 0.01
    # The limit of all that could go on for ever: a coarse phase, adding and dropping, and rounds
    # of correction. The second is that of a final phase, and of all those rounds together.
    coarse_steps: int = 40
    refinement_steps: int = 1000

    # Response styles. The Dirichlet parameters of one answer throughout, and of random answers.
    constant_alpha: float = 0.1
    random_alpha: float = 30.0
    # Without reversed items, nearly one answer throughout is what a consistent respondent gives:
    # at 0.1 the class takes 28 % of a sample in which 3.5 % give just one.
    constant_alpha_one_way: float = 1e-6
    # The search for the careless is repeated while it finds this share of the sample more. Where
    # they hide the reversed items, each search finds about 2 %.
    more_careless: float = 0.002
    # Acquiescence needs reversed items with this share of the main loadings' squares.
    some_reversed: float = 0.08
    # It has swallowed a trait if less than this share of the log gap after the traits is left.
    kept_gap: float = 0.85
    # A factor is a style if acquiescence in its place leaves under this share of what it explains.
    style_factor: float = 0.25
    # With more than this share of the common variance it is a trait. Two unrelated scales would
    # otherwise pass for one bipolar trait and a style.
    style_size: float = 0.25
    # Two scales without reversed items fit as well as one trait and a style. They are taken for two
    # traits unless they correlate more than this in size.
    opposite_traits: float = 0.7
    # A style is worth a warning if it moves the items' standardised loadings this far, as a root
    # mean square. Real questionnaires nearly always have styles that move them by less.
    material_acquiescence: float = 0.1
    material_carelessness: float = 0.055

    # Groups. BIC's price of an effect is raised as that of a loading is, but less of its
    # information is missing.
    effect_price: float = 1.15
    # The precision of an effect's normal prior, which is that of a slope's.
    effect_precision: float = 1 / 25
    # An effect under this, in standard deviations of the latent response, is trivial at any N. It
    # is about 0.22 logits, half of what ETS calls negligible.
    smallest_effect: float = 0.1
    # Newton steps of the effects diverge without a limit when items differ much, as in the
    # invariance models of twelve countries.
    longest_effect_step: float = 1.0
    # A smaller group gets a warning.
    smallest_group: int = 50
    # A combination of means is identified if its slopes have a mean z² of this. Those that are
    # nothing but sampling error, as in a second-order model fitted as a bifactor one, have up to 3.
    identifying_z2: float = 8.0
    # If items with this share of a factor's variance are shifted, the rest could as well be.
    most_differing: float = 0.4

    # Warnings. A factor has collapsed if its top slope is this steep and this many times the next.
    collapsed_slope: float = 4.0
    collapsed_ratio: float = 2.0
    # In a test with one factor, an item with a smaller standardised loading is named as weak.
    weak_loading: float = 0.2
    # Factors that correlate more than this can hardly be told apart.
    merged_correlation: float = 0.95

    # A trait is far from normal if this share of the respondents is at one end of its scale, and
    # their odds against those beside them are this many times the model's, by this many standard
    # errors. The fit absorbs most of a heap, so the errors are far too large.
    smallest_heap: float = 0.25
    heap_odds: float = 1.5
    heap_z: float = 2.5

    # Integration. Beyond this many factors a grid has too many nodes, and draws take its place.
    quadrature_factors: int = 3
    # The grid is chosen by trial. For the log-likelihood it must be within the first error in all.
    # The second bounds a respondent's error times √N; the estimates are then within about ten times
    # that, in standard errors.
    quadrature_error: float = 0.3
    correction_error: float = 0.003
    # Draws a respondent. They are raised until the log-likelihood has this Monte Carlo error, for
    # 1,000 respondents; it may grow with √N, as that figure's sampling error does.
    fewest_draws: int = 16
    most_draws: int = 512
    simulation_error: float = 0.5
    # A level of the simulation needs about this many respondents for its error to be estimated.
    level_respondents: int = 40
    # A variational estimate is biased by about scale × √n × s^power standard errors, where s is the
    # posterior standard deviation of the item's η. These bound simulations with 4 to 60 items a
    # factor. A smaller bias than the last is left, and so is what a round of correction leaves.
    bias_scale: float = 0.03
    bias_power: float = 4.0
    negligible_bias: float = 0.1
    # A round that moves this many times as far as the first is running off, as where a general
    # factor stands beside two group factors.
    runaway: float = 10.0
    # A round ends early once an item's scale has changed by this share. The bound is nearly flat in
    # the slopes of twin items, and one correction would push them without end.
    correction_reach: float = 0.15

    # Scores are the moments of the true posterior with up to this many traits. With more, a grid
    # for every respondent would take longer than the fit.
    exact_scores_up_to: int = 2
    # Where no item's η has a larger posterior standard deviation, the closest normal distribution
    # has those moments to 0.5 %.
    normal_posterior_below: float = 0.4

    # Standard errors. Their subsample has this many answers in each category, and this many
    # respondents who inform each term of the covariates. Without that, the error of a rare
    # category's effect was 70 % off.
    information_category_answers: int = 50
    information_term_answers: int = 250
    # Where the posterior standard deviation of an item's η is between one and two, the subsample
    # grows with this power of it. Most of that item's information is then missing, and what is left
    # is a small difference: without this, its errors were 20 to 30 % off in real questionnaires.
    information_power: float = 4.0
    # The largest posterior standard deviation of any η for which two and three spheres of nodes do;
    # beyond, four. At 0.9, two make the errors 0.8 % too small. At 1.7, three are 0.7 % off.
    sphere_limits: tuple[float, ...] = (0.7, 1.5)
    # A sandwich doubles the spheres' error. With a steeper slope it is off by a fifth or more.
    rough_sandwich_slope: float = 4.0
    # A survey's subsample has at least this many answers over the square of its parameters.
    survey_work: float = 2e8
    # Beyond this many products of scores, the part of the scores that is not linear in θ is cut to
    # this many random sums in all. That moves a standard error by about 0.2 %.
    sketch_from: float = 4e9
    sketch_columns: int = 4000
    # More parameters than this are not inverted in one matrix, but item by item.
    joint_information_up_to: int = 3000

    # Surveys. More clusters than this are merged at random within their strata, which leaves a
    # standard error uncertain by 1 %. The design effect takes about this many products of answers.
    most_clusters: int = 5000
    design_effect_work: float = 2e7
    # A covariate is collinear if the others leave less than this share of its variance. Its
    # information would be lost in the rounding of float32.
    collinear_below: float = 1e-5
    # The steps of the chain between two plausible values. About three in four are accepted.
    plausible_steps: int = 10

    # Respondents who answered this share of a scale's items have about the complete sum, whose
    # omega understates their error variance by at most a fifth.
    nearly_complete: float = 0.8

    # Short forms are judged as by this many splits of the sample, which hold out this share.
    form_draws: int = 100
    form_held_out: float = 0.2

    # Model fit. C2's covariance is averaged over this many points a factor, which leaves an error
    # of about a tenth of C2's standard deviation. The classes of missingness share the points, but
    # each gets at least the fewest.
    c2_points_a_factor: int = 200
    c2_fewest_points: int = 1024
    # Its iteration ends when two steps add this share, which is far under its sampling error.
    c2_tol: float = 1e-4
    # Classes of missingness are split until they give the pairs' sizes to this relative error. If
    # this many classes leave more than the largest error, the test would not keep its level.
    missingness_error: float = 0.02
    missingness_classes: int = 32
    missingness_largest_error: float = 0.15
    # C2 needs answers that are missing completely at random. It is withheld if an item's mean
    # differs by this many standard deviations among those who also answered another, as it does in
    # adaptive tests. Less than this shifts a correlation by about a hundredth at most.
    selection_limit: float = 0.1
    # Item fit compares at most this many groups, which shows any smooth departure. For a group's
    # sum to be near normal, it needs this much variance.
    item_fit_groups: int = 10
    item_fit_group_variance: float = 5.0
    # Items, pairs and DIF are flagged at this adjusted level. As large samples show every flaw, the
    # report also asks for this RMSD, a twentieth of the answer scale, or this correlation, which
    # is the customary limit for Yen's Q3.
    flag_level: float = 0.05
    notable_rmsd: float = 0.05
    notable_dependence: float = 0.2

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Control({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def pair_answers(self, work: float, n_items: int) -> int:
        """The answers an item in a sample whose pairs of answers take about this much `work`."""
        return min(max(int(work / n_items**2), self.ample_answers), self.most_answers)

    def tuning_answers(self, n_items: int) -> int:
        """The answers an item in the sample that λ is cross-validated on."""
        return min(max(self.tuning_cells // n_items, self.rough_answers), self.tuning_most_answers)

    def to_json(self) -> dict[str, Any]:
        """The constants by name."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Control":
        """The saved constants that this release knows, and the defaults for the rest."""
        known: Any = {field.name: saved[field.name] for field in fields(cls) if field.name in saved}
        # A fit from before 0.3 is scored with the one class that it was fitted with.
        if "constant_alpha" in known:
            known.setdefault("constant_alpha_one_way", known["constant_alpha"])
        known |= {name: tuple(value) for name, value in known.items() if isinstance(value, list)}
        return cls(**known)


DEFAULT = Control()
