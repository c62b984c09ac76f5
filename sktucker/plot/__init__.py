"""Pictures of a fit. Each function draws on matplotlib axes and returns them."""

from sktucker.plot._checks import plot_eigenvalues, plot_fit, plot_trace
from sktucker.plot._effects import plot_effects
from sktucker.plot._factors import plot_factors
from sktucker.plot._scores import plot_scores
from sktucker.plot._slices import plot_slices

__all__ = [
    "plot_effects",
    "plot_eigenvalues",
    "plot_factors",
    "plot_fit",
    "plot_scores",
    "plot_slices",
    "plot_trace",
]
