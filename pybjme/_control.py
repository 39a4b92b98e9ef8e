"""The statistical constants of the estimators, each with its reason.

They are internal, and are saved with a fit so that its result can be traced. Constants that cannot
change a result, such as the sizes of blocks, stay beside the code that uses them.
"""

from dataclasses import asdict, dataclass, fields
from typing import Any


@dataclass(frozen=True)
class Control:
    """The defaults are what every user gets. Tests pass other values to reach a rule cheaply."""

    # Subsamples. Long tests need fewer respondents, so a size is a number of cells, held between
    # two numbers of answers an item.
    pilot_cells: int = 600_000
    pilot_fewest_answers: int = 2000
    pilot_most_answers: int = 4000
    # The correlations may count this many pairs of answers, from up to this many answers an item.
    # Their sampling error is then well under any model error that matters.
    correlation_work: float = 2e8
    correlation_most_answers: int = 20_000
    # An item that few respondents saw is given this many answers in a subsample, or all it has.
    rare_answers: int = 1000
    # λ is one number, and needs fewer respondents than the zeros do.
    tuning_cells: int = 150_000
    tuning_fewest_answers: int = 200
    tuning_most_answers: int = 1000

    # The start. The table of all categories by all categories grows with the square of their
    # number, so beyond this many, first-order polychorics stand in.
    polychoric_categories: int = 6000
    # A correlation from fewer respondents is partly replaced by the one that the factors imply.
    trusted_pair: int = 200
    # With a smaller share of the cells observed, pairs are thin or restricted in range.
    incomplete_below: float = 0.6
    # Above this second eigenvalue of the walk from item to respondent to item, the design has
    # regions that hardly meet. Random designs stay far under it, as do booklets with a common part.
    loose_design: float = 0.7
    # A respondent ties new items to the placed ones fully once this share of their items is placed.
    linked_share: float = 0.25
    # Fewer items than this cannot carry the start of an incomplete design.
    smallest_core: int = 8
    # A tighter prior on the slopes than the refinement's, as many of those items have few answers.
    linking_precision: float = 0.5
    # A Heywood case would start the fit collapsed.
    smallest_uniqueness: float = 0.15
    # Standardised loadings well under the square root of this count as zero in a rotation.
    rotation_smoothing: float = 0.003
    # Items × factors, summed over the random starts of a rotation. Large tables have few optima.
    rotation_work: int = 12_000

    # Model error. It counts if the residuals' chi-square over its degrees of freedom is this many
    # standard errors above this ratio, which allows for the approximate sampling variances.
    misfit_z: float = 3.0
    misfit_ratio: float = 1.2
    # Those variances do not hold for pairs of items with fewer respondents than this.
    misfit_pair: int = 50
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
    # A rotation is a rival within this many standard errors of the best criterion, or if errors
    # lead to it this often.
    rival_z: float = 2.0
    rival_share: float = 0.35

    # The number of factors. Eigenvalues are compared after adding this, so that the ratios of small
    # ones, such as those of doublets, do not count.
    gap_offset: float = 0.3
    # Correlated factors always make the first gap wide, so only this share of its logarithm counts.
    first_gap_share: float = 0.2
    # The widest gap undercounts when one trait dominates. So a later one wins if its logarithm is
    # this share of the widest's, or if it is the last above the noise and has this ratio.
    near_gap_share: float = 0.85
    clear_gap: float = 1.5
    # In that last case it must also multiply some items' communalities by this, as facets do not.
    new_trait_gain: float = 2.0
    # A factor with fewer main items is a doublet or a minor factor.
    fewest_main_items: int = 3
    # The largest eigenvalues of this many shuffles vary little.
    n_shuffles: int = 3
    # Real questionnaires have minor factors without end, and BIC would take them all. One is worth
    # trying if it explains this much of one item's variance.
    minor_factor: float = 0.5
    # A range with more values than this is narrowed by parallel analysis before any is fitted.
    fit_all_up_to: int = 8
    # A factor whose own part explains less than this, in items' variances, may be surplus.
    weak_factor: float = 1.0

    # The joint stage gets this many iterations at the default `tol`, and more at a tighter one.
    joint_iterations: int = 200
    # The paper stops at this change of the objective. The limit guards against a cycle.
    published_stop: float = 5.0
    published_iterations: int = 5000
    # The paper counts a slope of at most this size as zero.
    published_zero: float = 0.01

    # The check of the categories' order looks at this many cells, or this many answers an item.
    order_cells: int = 200_000
    order_answers: int = 500
    # The chance that ordered items get its warning by sampling error.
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
    # The largest posterior standard deviation of any η for which 2, 4 and 8 Gauss-Hermite nodes
    # do; beyond, 16. A rule with a node at the centre would reward slopes for being too steep.
    node_limits: tuple[float, ...] = (0.7, 1.3, 2.0)
    # Where this many nodes are needed, full steps of the posterior covariances can oscillate.
    damped_from: int = 8
    # The item models ignore the uncertainty about θ, which on a questionnaire of ordinary length
    # takes about a third of their curvature away. BIC's price is raised to make up for that.
    loading_price: float = 1.5
    # If the answers tell less than this share of a factor's own variance, the rise is measured.
    poorly_measured: float = 0.35
    # The steps of a phase in which parameters are added and dropped.
    selecting_steps: int = 30
    # A coarse fit only has to rank its rivals. Steps are in units of log-likelihood an item.
    coarse_steps: int = 40
    coarse_tol: float = 0.01
    refinement_steps: int = 1000

    # Response styles. The Dirichlet parameters of one answer throughout, and of random answers.
    constant_alpha: float = 0.1
    random_alpha: float = 30.0
    # Acquiescence needs this share of the items to be reversed, with at least this loading.
    some_reversed: float = 0.08
    salient_loading: float = 0.3
    # It needs this share if it is to change the factors materially.
    many_reversed: float = 0.2
    # It has swallowed a trait if less than this share of the log gap after the traits is left.
    kept_gap: float = 0.85
    # A factor is a style if acquiescence in its place leaves under this share of what it explains.
    style_factor: float = 0.25
    # Its share of the common variance must also be under this. A larger one is a trait.
    style_size: float = 0.25
    # A style is worth a warning if it moves the items' standardised loadings this far, as a root
    # mean square. Real questionnaires nearly always have styles that move them by less.
    material_acquiescence: float = 0.1
    material_carelessness: float = 0.055
    # The least and the most of a factor's variance that a general factor starts with.
    least_general_share: float = 0.1
    most_general_share: float = 0.8

    # Groups. To find the means, all shifts are first estimated for this many steps, under a prior
    # with this precision.
    free_shift_steps: int = 3
    shift_precision: float = 0.25
    # BIC's price of an effect is raised as that of a loading is. Less of its information is
    # missing.
    effect_price: float = 1.15
    # An effect under this, in standard deviations of the latent response, is trivial at any N. It
    # is about 0.22 logits, half of what ETS calls negligible.
    smallest_effect: float = 0.1
    # An item that a small group answers alike would otherwise get a Newton step without bound.
    longest_effect_step: float = 1.0
    # A group is small under the first of these numbers, or under the second for each factor.
    smallest_group: int = 50
    group_size_a_factor: int = 10
    # If items with this share of a factor's variance are shifted, the rest could as well be.
    most_differing: float = 0.4

    # Warnings. A factor has collapsed if its top slope is this steep and this many times the next.
    collapsed_slope: float = 4.0
    collapsed_ratio: float = 2.0
    # Factors that correlate more than this can hardly be told apart.
    merged_correlation: float = 0.95

    # Integration. Beyond this many factors a grid has too many nodes, and draws take its place.
    quadrature_factors: int = 3
    # The grid is chosen by trial on this many answers an item. For the log-likelihood it must be
    # within the first error in all. The second bounds a respondent's error times √N; the estimates
    # are then within about ten times that, in standard errors.
    trial_answers: int = 500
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
    # factor. A smaller bias than the last is left.
    bias_scale: float = 0.03
    bias_power: float = 4.0
    negligible_bias: float = 0.1
    # Rounds of correction end when the next would move no parameter by more than this, in standard
    # errors given θ. Those are smaller than the marginal ones.
    settled_correction: float = 0.1
    # Draws a respondent for each such standard error that the first round moved.
    draws_an_error: int = 16
    correction_rounds: int = 20

    # Standard errors. This many answers an item, and to each category, give them to about 2 %.
    information_answers: int = 2000
    information_category_answers: int = 50
    # With groups, this many respondents are shared out, and each group gets at least the second.
    information_of_groups: int = 20_000
    information_of_a_group: int = 500
    # Beyond this many products of scores, the part of the scores that is not linear in θ is cut to
    # this many random sums in all. That moves a standard error by about 0.2 %.
    sketch_from: float = 4e9
    sketch_columns: int = 4000
    # More parameters than this are not inverted in one matrix, but item by item.
    joint_information_up_to: int = 3000
    # The pairs of answers that the residual correlations may count, and the check of a weak factor.
    residual_work: float = 1e10
    # They get at most this many answers an item, which give a correlation to 0.003.
    residual_most_answers: int = 100_000

    # Model fit. A pair of items with fewer respondents has moments that are far from normal.
    fewest_pair_answers: int = 20
    # C2's covariance is averaged over this many points a factor, within these limits, which leaves
    # an error of about a tenth of C2's standard deviation. The classes of missingness share the
    # points, but each gets at least the fewest.
    c2_points_a_factor: int = 200
    c2_points: tuple[int, int] = (1024, 4096)
    c2_fewest_points: int = 512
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
    # The answers an item from which the classes of missingness are found.
    missingness_answers: int = 10_000
    # Item fit compares at most this many groups, which shows any smooth departure. For a group's
    # sum to be near normal, it needs this many respondents and this much variance.
    item_fit_groups: int = 10
    item_fit_group_size: int = 30
    item_fit_group_variance: float = 5.0
    # Items and pairs are flagged at this adjusted level. As large samples show every flaw, the
    # report also asks for this RMSD, a twentieth of the answer scale, or this correlation, which
    # is the customary limit for Yen's Q3.
    flag_level: float = 0.05
    notable_rmsd: float = 0.05
    notable_dependence: float = 0.2

    def __repr__(self) -> str:
        changed = (f.name for f in fields(self) if getattr(self, f.name) != f.default)
        return f"Control({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"

    def pilot_answers(self, n_items: int) -> int:
        """The answers an item in the pilot sample."""
        wanted = self.pilot_cells // n_items
        return min(max(wanted, self.pilot_fewest_answers), self.pilot_most_answers)

    def correlation_answers(self, n_items: int) -> int:
        """The answers an item in the sample that the start's correlations come from."""
        wanted = min(int(self.correlation_work / n_items**2), self.correlation_most_answers)
        return max(wanted, self.pilot_answers(n_items))

    def residual_answers(self, n_items: int) -> int:
        """The answers an item in the largest sample that is correlated."""
        return min(max(int(self.residual_work / n_items**2), 5000), self.residual_most_answers)

    def information_group_answers(self, n_groups: int) -> int:
        """The respondents of each group that the standard errors rest on."""
        share = max(self.information_of_groups // n_groups, self.information_of_a_group)
        return min(share, self.information_answers) if n_groups > 1 else 0

    def tuning_answers(self, n_items: int) -> int:
        """The answers an item in the sample that λ is cross-validated on."""
        wanted = self.tuning_cells // n_items
        return min(max(wanted, self.tuning_fewest_answers), self.tuning_most_answers)

    def to_json(self) -> dict[str, Any]:
        """The constants by name."""
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Control":
        """The saved constants that this release knows, and the defaults for the rest."""
        known = {field.name: saved[field.name] for field in fields(cls) if field.name in saved}
        values: Any = {k: tuple(v) if isinstance(v, list) else v for k, v in known.items()}
        return cls(**values)


DEFAULT = Control()
