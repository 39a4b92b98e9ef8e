"""Matplotlib plots of a fit. Each draws on the axes `ax`, or on a new figure, and returns them."""

from pybjme.plots._assessment import information, item_fit
from pybjme.plots._curves import category_curves, factor_choice
from pybjme.plots._facets import facets
from pybjme.plots._groups import dif, group_curves, group_means
from pybjme.plots._heatmaps import factor_correlations, loadings, stability
from pybjme.plots._items import distractors, item_map
from pybjme.plots._paths import paths
from pybjme.plots._penalty import cv_curve, regularization_path
from pybjme.plots._regression import regression
from pybjme.plots._styles import acquiescence, careless, general_factor
from pybjme.plots._tree import factor_tree
from pybjme.plots._waves import change, wave_means

__all__ = [
    "acquiescence",
    "careless",
    "category_curves",
    "change",
    "cv_curve",
    "dif",
    "distractors",
    "facets",
    "factor_choice",
    "factor_correlations",
    "factor_tree",
    "general_factor",
    "group_curves",
    "group_means",
    "information",
    "item_fit",
    "item_map",
    "loadings",
    "paths",
    "regression",
    "regularization_path",
    "stability",
    "wave_means",
]
