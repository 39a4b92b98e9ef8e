"""Whether DIF keeps its false discovery rate, and C2 its level, when there are groups."""

import warnings
from dataclasses import dataclass

import numpy as np

import pybjme
from benchmarks.calibration import with_gaps


@dataclass(frozen=True)
class Groups:
    """Three correlated factors with simple structure, in groups whose means differ."""

    sizes: tuple[int, ...]
    n_items: int = 30
    n_categories: int = 5
    shifts: tuple[float, ...] = ()  # of the first items, which take turns among the factors
    threshold: float = 0.0  # added to the first item's highest intercept
    gaps: str = "none"

    def draw(self, seed: int) -> tuple:
        """The answers, the groups and the pattern. All groups but the first have the DIF."""
        rng, groups = np.random.default_rng(seed), np.repeat(range(len(self.sizes)), self.sizes)
        pattern, means = np.eye(3)[np.arange(self.n_items) % 3], rng.uniform(-0.5, 0.5, (99, 3))
        scores = rng.multivariate_normal(np.zeros(3), 0.3 + 0.7 * np.eye(3), len(groups))
        eta = (scores + means[groups] - means[0]) @ (pattern.T * rng.uniform(1, 2.2, self.n_items))
        eta[groups > 0, : len(self.shifts)] += self.shifts
        latent = eta + rng.uniform(-0.6, 0.6, self.n_items) + rng.logistic(size=eta.shape)
        cuts = np.linspace(-2, 2, self.n_categories - 1) if self.n_categories > 2 else np.zeros(1)
        answers = np.digitize(latent, cuts)
        moved = np.digitize(latent[:, 0], np.r_[cuts[:-1], cuts[-1] - self.threshold])
        answers[:, 0] = np.where(groups > 0, moved, answers[:, 0])
        return (
            with_gaps(pybjme.read_responses(answers).to_frame(), self.gaps, seed),
            groups,
            pattern,
        )

    def fits(self, n_sets: int, is_confirmatory: bool = False, **options: object) -> list:
        """One fit for each of this many data sets."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return [
                pybjme.fit(data, 3, pattern=known if is_confirmatory else None, groups=g, **options)
                for data, g, known in map(self.draw, range(n_sets))
            ]

    def __str__(self) -> str:
        sizes = " + ".join(map(str, self.sizes))
        sizes = f"{len(self.sizes)} × {self.sizes[0]}" if len(set(self.sizes)) == 1 else sizes
        kind = {2: "binary ", 5: ""}.get(self.n_categories, f"{self.n_categories}-point ")
        extras = [f"{self.n_items} {kind}items"]
        return ", ".join([sizes, *extras, *[f"missing: {self.gaps}"] * (self.gaps != "none")])


def discoveries(n_sets: int = 100) -> list[dict]:
    """The items that exploratory fits list, against those that differ."""
    designs = [Groups((n, n)) for n in (50, 100, 700)]
    designs += [Groups((100, 100), n_categories=2), Groups((100,) * 10)]
    designs += [Groups((700, 700), shifts=(0.6,) * n) for n in (1, 3, 6)]
    designs += [Groups((700,) * 3, shifts=(0.6,) * 6), Groups((100, 100), shifts=(0.6,) * 6)]
    designs += [Groups((700, 700), n_categories=2, shifts=(0.6,) * 6)]
    rows = []
    for design in [*designs, Groups((700, 700), threshold=0.8)]:
        n_true = len(design.shifts) or int(design.threshold > 0)
        true = {(f"item{j + 1}", g) for j in range(n_true) for g in range(1, len(design.sizes))}
        found = [set(zip(f.dif["item"], f.dif.group, strict=True)) for f in design.fits(n_sets)]
        false = np.mean([len(f - true) / max(len(f), 1) for f in found])
        kind = f"{n_true} shifted by 0.6" if design.shifts else "one threshold, by 0.8"
        rows.append(
            {
                "groups": str(design),
                "items with DIF": kind if true else "none",
                "fits that list any": f"{np.mean(list(map(bool, found))):.0%}",
                "power": f"{np.mean([len(f & true) for f in found]) / len(true):.2f}"
                if true
                else "",
                "false discovery rate": f"{false:.1%}",
            }
        )
    return rows


def group_level(n_sets: int = 200) -> list[dict]:
    """Rejections at the 5 % level when all items are held equal."""
    designs = [Groups(sizes, 18) for sizes in [(1000, 1000), (200, 1000), (100, 100), (150,) * 6]]
    designs += [Groups((100, 100), 18, 11)]
    designs += [Groups((500, 500), 18, 2), Groups((500, 500), 18, gaps="10 % at random")]
    rows = []
    for design in [*designs, Groups((1000, 1000), 18, shifts=(1, 1, 1, -1, -1, -1))]:
        fits = design.fits(n_sets, is_confirmatory=True, dif=False)
        tests = [fit.invariance().lr_p_value for fit in fits[: n_sets // 2]]
        rows.append(
            {
                "groups": str(design),
                "items with DIF": "6 shifted by ±1" if design.shifts else "none",
                "C2 rejects": f"{np.mean([f.fit_indices.p_value < 0.05 for f in fits]):.1%}",
                "equal slopes rejected": f"{np.mean([p.metric < 0.05 for p in tests]):.0%}",
                "equal intercepts rejected": f"{np.mean([p.scalar < 0.05 for p in tests]):.0%}",
            }
        )
    return rows
