"""parmest's plots and fitted regions. They need matplotlib and SciPy, but not seaborn."""

from pyestim.parmest._figures import grouped_boxplot, grouped_violinplot
from pyestim.parmest._pairwise import pairwise_plot
from pyestim.parmest._regions import fit_kde_dist, fit_mvn_dist, fit_rect_dist

# Scripts test these before they plot, so they say that plotting works.
imports_available = seaborn_available = True

__all__ = [
    "fit_kde_dist",
    "fit_mvn_dist",
    "fit_rect_dist",
    "grouped_boxplot",
    "grouped_violinplot",
    "imports_available",
    "pairwise_plot",
    "seaborn_available",
]
