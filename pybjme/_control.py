"""The statistical constants of the estimators, each with its reason.

They are internal, and are saved with a fit so that its result can be traced. Constants that cannot
change a result, such as the sizes of blocks, stay beside the code that uses them.

Notation: N respondents. θ holds a respondent's factors, and η = aᵀθ is an item's linear predictor,
with the slopes a. "Answers an item" is the number of answers to each item. Twins are items that
correlate nearly perfectly. The paper is the one that published BJME.
"""

from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Control:
    """The statistical constants of one fit.

    The defaults are what every user gets. Tests pass other values to reach a rule cheaply.
    """

    # Subsamples, sized by the number of answers to each item.
    #
    # Enough to estimate an item or a pair of items roughly.
    rough_answers: int = 200
    # Enough for a trial or a check.
    trial_answers: int = 500
    # Enough to give a standard error to about 2 %.
    ample_answers: int = 2000
    # The size of the sample to which rival models are fitted.
    pilot_answers: int = 4000
    # This many give a correlation to 0.003, which is far under any model error that matters.
    most_answers: int = 100_000
    # Long tests need fewer respondents. The start's correlations may count this many pairs of
    # answers.
    correlation_work: float = 2e8
    # The residual correlations may count this many pairs of answers.
    residual_work: float = 1e10
    # The lasso's penalty λ is one number, and is cross-validated on this many cells. The check of
    # the categories' order looks at as many.
    tuning_cells: int = 150_000
    # The cross-validation of λ takes at most this many answers an item.
    tuning_most_answers: int = 1000
    # A sum over fewer respondents is far from normal, be it for a pair of items or in item fit.
    fewest_respondents: int = 20

    # The start.
    #
    # The table of all categories by all categories grows with the square of their number. With more
    # categories than this over all items, first-order polychorics stand in.
    polychoric_categories: int = 6000
    # With a smaller share of the cells observed, the design counts as incomplete: its pairs of
    # items have few respondents, or a restricted range.
    incomplete_below: float = 0.6
    # Above this second eigenvalue of the walk from item to respondent to item, the design has
    # regions that hardly meet. Random designs stay far under it, as do booklets with a common part.
    loose_design: float = 0.7
    # The most further cores from which such a design's items are linked, if the first is weak.
    other_cores: int = 3
    # Two such linkings agree if all canonical correlations of their loadings exceed this.
    same_factors: float = 0.9
    # The least unique variance of an item at the start, as a Heywood case would start the fit
    # collapsed. The same holds for a general factor.
    smallest_uniqueness: float = 0.15
    # The ε in a rotation's criterion Σ (l² + ε)^¼. Standardised loadings l well under its square
    # root count as zero.
    rotation_smoothing: float = 0.003
    # The number of random starts of a rotation.
    rotation_starts: int = 12

    # Model error: the root mean square of the residual correlations, beyond sampling error.
    #
    # It grows from zero once the residuals' chi-square over its degrees of freedom is `misfit_z`
    # standard errors above `misfit_ratio`. That ratio allows for the approximate variances.
    misfit_z: float = 3.0
    misfit_ratio: float = 1.2
    # Even a true model leaves this much model error, as the logistic curve is not quite the normal
    # one.
    link_misfit: float = 0.005
    # The floor is the smallest standardised loading that is kept. A residual correlation is a
    # product of loadings on minor factors, so the square of the floor is this share of the model
    # error. Ordinary questionnaires get floors of 0.11 to 0.15.
    floor_share: float = 0.4
    # The floor is at most this. Too few factors leave a large error, which is no reason to drop
    # loadings that matter.
    largest_floor: float = 0.15
    # The rotation's ε grows by this many times the model error. Less leaves many near-equal optima.
    smoothing_share: float = 2.0
    # Before a rotation, rows of loadings that are shorter than this share of the typical one are
    # scaled as if they had that length.
    shortest_row: float = 0.5
    # With model error, a refit can turn the factors until the zeros fit best, which inflates their
    # correlations and the cross-loadings. So the correlations have a prior at the rotation's
    # values, which for each respondent counts as this many times the model error.
    prior_weight: float = 8.0
    # A rotation is a rival of the best one if its criterion is within this many standard errors.
    rival_z: float = 2.0

    # The number of factors. A gap is the ratio of one factor's variance to that of the next.
    #
    # This is added to both variances, so that the ratios of small ones, such as those of doublets,
    # do not count.
    gap_offset: float = 0.3
    # Correlated factors always make the first gap wide, so only this share of its logarithm counts.
    first_gap_share: float = 0.4
    # The weight of modularity beside the gaps, in the score of a number of factors. Gaps undercount
    # where one trait dominates, and modularity where items have cross-loadings. Weights from 2 to 3
    # do about equally well on real questionnaires.
    modularity_weight: float = 3.0
    # This is added to the diagonal before modularity's partial correlations are taken. With less,
    # twin items make the sets.
    modularity_ridge: float = 1.0
    # A factor that multiplies some items' communalities by this is a trait, however small.
    new_trait_gain: float = 3.0
    # The search goes this many factors beyond the best score, and beyond the last gap whose
    # logarithm is half the widest's.
    further_levels: int = 4
    # A factor on which fewer items have their largest loading is a doublet or a minor factor.
    fewest_main_items: int = 3
    # The number of shuffled data sets in parallel analysis. The largest eigenvalues of this many
    # vary little.
    n_shuffles: int = 3
    # A range of more numbers of factors than this is narrowed by parallel analysis before any is
    # fitted.
    fit_all_up_to: int = 8
    # A factor that explains less than this beyond the others, in items' variances, may be surplus.
    weak_factor: float = 1.0

    # Facets: small sets of items that share more than the traits explain.
    #
    # In what the traits leave of them, the items of a set must on average correlate by
    # `smallest_excess`, and by `facet_z` standard errors. Minor factors of ordinary size give half
    # as much.
    smallest_excess: float = 0.12
    facet_z: float = 1.5
    # Two parts of a set whose separate facets would correlate less than this are two sets.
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

    # The joint stage.
    #
    # It gets this many iterations at the default `tol`, and more at a tighter one.
    joint_iterations: int = 200
    # The paper's algorithm stops at this change of the objective.
    published_stop: float = 5.0
    # The limit of that algorithm's iterations, which guards against a cycle.
    published_iterations: int = 5000
    # The paper counts a slope of at most this size as zero.
    published_zero: float = 0.01

    # The order of the categories.
    #
    # The chance that sampling error gives ordered items the warning about their order. It is also
    # the chance that it makes a facet of some size.
    order_level: float = 0.01
    # A reversal of two categories counts from this size on, in standard deviations of the rest
    # score. Response styles cause smaller reversals, such as 0.4 in a negatively worded item. Wrong
    # options and "don't know" cause 0.7 to 1.
    order_reversal: float = 0.55
    # A reversal of this size counts if a tenth of the items, and at least three, have one.
    order_common_reversal: float = 0.25

    # The refinement, which is variational EM.
    #
    # The precision of each slope's normal prior. A standard deviation of 5 keeps the slopes of twin
    # items finite. It moves an ordinary slope by a few hundredths of its standard error.
    slope_precision: float = 1 / 25
    # The least eigenvalue of the factors' correlations. Two factors that merge must leave a matrix
    # that can be inverted.
    smallest_eigenvalue: float = 0.01
    # The largest posterior standard deviation of an item's η for which 2, 4 and 8 Gauss-Hermite
    # nodes do; beyond, 16. A rule with a node at the centre would reward slopes for being steep.
    node_limits: tuple[float, ...] = (0.7, 1.3, 2.0)
    # Where this many nodes are needed, full steps of the posterior covariances can oscillate, so
    # half steps are taken.
    damped_from: int = 8
    # The multiple of BIC's penalty that a loading must gain. The item models ignore the uncertainty
    # about θ, which on a questionnaire of ordinary length takes about a third of their curvature
    # away. This makes up for that.
    loading_price: float = 1.5
    # If the answers tell less than this share of a factor's variance given the other factors, that
    # multiple is measured for its loadings.
    poorly_measured: float = 0.35
    # A coarse phase ends at a step this small, in units of log-likelihood an item. That changes the
    # width of the bootstrap's intervals by about a hundredth.
    coarse_tol: float = 0.01
    # The limit of all that could go on for ever: the steps of a coarse phase, the steps that add
    # and drop parameters, and the rounds of correction.
    coarse_steps: int = 40
    # The limit of the steps of a final phase, and of those of all rounds of correction together.
    refinement_steps: int = 1000

    # Response styles.
    #
    # The Dirichlet parameter of the careless class that gives one answer throughout.
    constant_alpha: float = 0.1
    # The Dirichlet parameter of the careless class that answers at random.
    random_alpha: float = 30.0
    # This takes the place of `constant_alpha` if no items are reversed. Nearly one answer
    # throughout is then what a consistent respondent gives: at 0.1 the class takes 28 % of a sample
    # in which 3.5 % give just one.
    constant_alpha_one_way: float = 1e-6
    # The search for the careless is repeated while it finds this share of the sample more. Where
    # they hide the reversed items, each search finds about 2 %.
    more_careless: float = 0.002
    # Acquiescence needs reversed items with this share of the main loadings' squares.
    some_reversed: float = 0.08
    # Acquiescence has swallowed a trait if taking it out leaves less than this share of the log gap
    # after the last trait.
    kept_gap: float = 0.85
    # A factor is a style if acquiescence in its place leaves under this share of what it explains.
    style_factor: float = 0.25
    # A style with more than this share of the common variance is a trait. Two unrelated scales
    # would otherwise pass for one bipolar trait and a style.
    style_size: float = 0.25
    # Two scales without reversed items fit as well as one trait and a style. They are taken for two
    # traits unless they correlate more than this in size.
    opposite_traits: float = 0.7
    # A style is worth a warning if it moves the items' standardised loadings this far, as a root
    # mean square. Real questionnaires nearly always have styles that move them by less.
    material_acquiescence: float = 0.1
    material_carelessness: float = 0.055

    # Groups. An effect is what a group adds to an item's parameter (DIF).
    #
    # The multiple of BIC's penalty that an effect must gain. It is smaller than a loading's, as
    # less of an effect's information is missing.
    effect_price: float = 1.15
    # The precision of an effect's normal prior, which is that of a slope's.
    effect_precision: float = 1 / 25
    # An effect under this, in standard deviations of the latent response, is trivial at any N. It
    # is about 0.22 logits, half of what ETS calls negligible.
    smallest_effect: float = 0.1
    # The longest Newton step of an effect. Without a limit the steps diverge when items differ
    # much, as in the invariance models of twelve countries.
    longest_effect_step: float = 1.0
    # A group with fewer respondents gets a warning.
    smallest_group: int = 50
    # A combination of means is identified if its slopes have a mean z² of this. Those that are
    # nothing but sampling error, as in a second-order model fitted as a bifactor one, have up to 3.
    identifying_z2: float = 8.0
    # If items with this share of a factor's variance are shifted in a group, the other items could
    # as well be the shifted ones.
    most_differing: float = 0.4

    # Warnings.
    #
    # A factor has collapsed if its top slope is steeper than `collapsed_slope`, and
    # `collapsed_ratio` times the next.
    collapsed_slope: float = 4.0
    collapsed_ratio: float = 2.0
    # In a test with one factor, an item with a smaller standardised loading is named as weak.
    weak_loading: float = 0.2
    # Factors that correlate more than this can hardly be told apart.
    merged_correlation: float = 0.95
    # A trait's zeros are in doubt if its slopes are typically under this many standard errors. Of
    # 107 simulated fits above it, none had a congruence with the truth under 0.9. Of 97 below it,
    # 45 had.
    weak_slopes_z: float = 4.5

    # A trait is far from normal if the share `smallest_heap` of the respondents is at one end of
    # its scale, and their odds against those beside them are over `heap_odds` times the model's,
    # and over the model's by `heap_z` standard errors. The fit absorbs most of a heap, so those
    # errors are far too large.
    smallest_heap: float = 0.25
    heap_odds: float = 1.5
    heap_z: float = 2.5

    # Integration.
    #
    # Beyond this many factors a grid has too many nodes, and draws take its place.
    quadrature_factors: int = 3
    # The grid is chosen by trial. Its error in the whole log-likelihood must be within this.
    quadrature_error: float = 0.3
    # The grid's error for one respondent, times √N, must be within this. The estimates are then
    # within about ten times that, in standard errors.
    correction_error: float = 0.003
    # The least and the most draws for a respondent.
    fewest_draws: int = 16
    most_draws: int = 512
    # The draws are raised until the log-likelihood has this Monte Carlo error, for 1,000
    # respondents. It may grow with √N, as that figure's sampling error does.
    simulation_error: float = 0.5
    # A level of the simulation needs about this many respondents for its error to be estimated.
    level_respondents: int = 40
    # A variational estimate is biased by about bias_scale × √n × s^bias_power standard errors,
    # where n is the item's number of answers and s the posterior standard deviation of its η. These
    # values bound simulations with 4 to 60 items a factor.
    bias_scale: float = 0.03
    bias_power: float = 4.0
    # With guessing it is up to this many times as large: 0.11 for 0.09 with 100 items, and 0.05 for
    # 0.006 with 300.
    guessing_bias: float = 5.0
    # A bias of fewer standard errors is not corrected, be it at the outset or after a round.
    negligible_bias: float = 0.1
    # A round of correction that moves this many times as far as the first is running off, as where
    # a general factor stands beside two group factors.
    runaway: float = 10.0
    # A round ends early once an item's or a factor's scale has changed by this share. The bound is
    # nearly flat in the slopes of twin items, and one correction would push them without end.
    correction_reach: float = 0.15

    # Scores are the moments of the true posterior with up to this many traits. With more, a grid
    # for every respondent would take longer than the fit. With guessing the limit is
    # `quadrature_factors`, as the closest normal distribution is then too far off.
    exact_scores_up_to: int = 2
    # Where no item's η has a larger posterior standard deviation, the closest normal distribution
    # has those moments to 0.5 %.
    normal_posterior_below: float = 0.4

    # Standard errors.
    #
    # Their subsample has this many answers in each category.
    information_category_answers: int = 50
    # The subsample has this many respondents who inform each term of the covariates. Without that,
    # the error of a rare category's effect was 70 % off.
    information_term_answers: int = 250
    # Where the posterior standard deviation of an item's η is between one and two, the subsample
    # grows with this power of it. Most of that item's information is then missing, and what is left
    # is a small difference: without this, its errors were 20 to 30 % off in real questionnaires.
    information_power: float = 4.0
    # With guessing the subsample has at least this many answers an item. So little is known along
    # an item's ridge that with 2,000 of 5,000 respondents most errors came out as NaN.
    guessing_answers: int = 30_000
    # The largest posterior standard deviation of any η for which two and three spheres of nodes do;
    # beyond, four. At 0.9, two make the errors 0.8 % too small. At 1.7, three are 0.7 % off.
    sphere_limits: tuple[float, ...] = (0.7, 1.5)
    # Beside facets, the spheres of the other factors have at least this many nodes. With 12 and 16,
    # standard errors were up to 5 % off.
    nodes_beside_facets: int = 18
    # They are at least three if a typical item has this share of its answers at one end. With two,
    # the errors of binary items and of those at a floor were up to 6 % too small.
    skewing_share: float = 1 / 3
    # The sandwich estimator doubles the error of those spheres of nodes. With a slope steeper than
    # this it is off by a fifth or more.
    rough_sandwich_slope: float = 4.0
    # The spheres where an item with guessing is that steep. With four, its standard errors were
    # up to twice too large.
    spheres_for_ridges: int = 32
    # A survey's subsample has at least this many answers an item, divided by the square of the
    # number of parameters.
    survey_work: float = 2e8
    # Beyond `sketch_from` products of the respondents' gradients, the part of the gradients that is
    # not linear in θ is cut to `sketch_columns` random sums in all. That moves a standard error by
    # about 0.2 %.
    sketch_from: float = 4e9
    sketch_columns: int = 4000
    # More parameters than this are not inverted in one matrix, but item by item.
    joint_information_up_to: int = 3000

    # Surveys.
    #
    # More clusters than this are merged at random within their strata, which leaves a standard
    # error uncertain by 1 %.
    most_clusters: int = 5000
    # The design effect is estimated from about this many products of answers.
    design_effect_work: float = 2e7
    # A covariate is collinear if the others leave less than this share of its variance. Its
    # information would be lost in the rounding of float32.
    collinear_below: float = 1e-5
    # The steps of the Markov chain between two plausible values. About three in four are accepted.
    plausible_steps: int = 10

    # Respondents who answered this share of a scale's items have about the complete sum, whose
    # omega understates their error variance by at most a fifth.
    nearly_complete: float = 0.8

    # Short forms are judged as if by `form_draws` splits of the sample, each of which holds out the
    # share `form_held_out`.
    form_draws: int = 100
    form_held_out: float = 0.2

    # Model fit.
    #
    # C2's covariance is averaged over this many points a factor, which leaves an error of about a
    # tenth of C2's standard deviation.
    c2_points_a_factor: int = 200
    # The classes of missingness share those points, but each gets at least this many.
    c2_fewest_points: int = 1024
    # C2's iteration ends when two steps add this share, which is far under its sampling error.
    c2_tol: float = 1e-4
    # Classes of missingness are split until they give the pairs' sizes to this relative error.
    missingness_error: float = 0.02
    # If `missingness_classes` classes still leave more than `missingness_largest_error`, the test
    # would not keep its level.
    missingness_classes: int = 32
    missingness_largest_error: float = 0.15
    # C2 needs answers that are missing completely at random. It is withheld if an item's mean
    # differs by this many standard deviations among those who also answered another, as it does in
    # adaptive tests. Less than this shifts a correlation by about a hundredth at most.
    selection_limit: float = 0.1
    # Item fit compares at most this many groups, which shows any smooth departure.
    item_fit_groups: int = 10
    # For the sum of such a group to be near normal, it needs this much variance.
    item_fit_group_variance: float = 5.0
    # Items, pairs and DIF are flagged at this level of the adjusted p value.
    flag_level: float = 0.05
    # As large samples show every flaw, the report also asks an item for this RMSD, which is a
    # twentieth of the answer scale.
    notable_rmsd: float = 0.05
    # It asks a pair for this correlation, which is the customary limit for Yen's Q3.
    notable_dependence: float = 0.2

    def __repr__(self) -> str:
        """Show only the constants that differ from their defaults."""
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Control({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def pair_answers(self, work: float, n_items: int) -> int:
        """Return how many answers an item to sample, so as to count about `work` pairs of answers.

        That is work / n_items², kept between `ample_answers` and `most_answers`.
        """
        return min(max(int(work / n_items**2), self.ample_answers), self.most_answers)

    def tuning_answers(self, n_items: int) -> int:
        """Return how many answers an item to sample for the cross-validation of the lasso's λ.

        That is tuning_cells // n_items, kept between `rough_answers` and `tuning_most_answers`.
        """
        return min(max(self.tuning_cells // n_items, self.rough_answers), self.tuning_most_answers)

    def to_json(self) -> dict[str, Any]:
        """Return all constants by name, for saving."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Control":
        """Rebuild the constants from saved ones, with the defaults for any that are missing.

        Names that this release does not know are ignored, and lists become tuples.
        """
        known: Any = {field.name: saved[field.name] for field in fields(cls) if field.name in saved}
        # A fit from before 0.3 is scored with the one class that it was fitted with.
        if "constant_alpha" in known:
            known.setdefault("constant_alpha_one_way", known["constant_alpha"])
        known |= {name: tuple(value) for name, value in known.items() if isinstance(value, list)}
        return cls(**known)


DEFAULT = Control()
