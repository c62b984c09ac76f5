"""Maps and line plots of a mode's components."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sktucker._data.arguments import check_choice, resolve_mode
from sktucker._data.times import is_sequence
from sktucker._estimators.base import BaseTucker
from sktucker._estimators.inspection import layout_of
from sktucker._tensor.dimensions import with_spare
from sktucker._tensor.hosvd import canonical_form, slice_energies, truncated_hosvd
from sktucker._tensor.products import Array, sum_of_squares
from sktucker.plot._axes import check_estimator, get_axes, labelled_scatter, set_texts
from sktucker.plot._components import REACH, choose, draw_bars, percent
from sktucker.plot._positions import lay_out

_MAX_MARKERS, _LEGEND_ROW = 30, 0.07


def plot_factors(
    estimator: BaseTucker,
    mode: int | str = 0,
    *,
    components: Sequence[int] | None = None,
    remove_additive: bool = False,
    kind: str = "auto",
    ax: Any = None,
) -> Any:
    """Draw a mode's components: a labelled map of two, or lines along an ordered mode.

    Each component is labelled with its fraction of the sum of squares, as in
    ``explained_variance_ratio_``: that of the data, of the latent array, or of the remainder after
    effects and covariates. A sampler's loadings get 90 % intervals from ``factors_std_``, as bands
    or bars. With ``remove_additive`` there are none, and the fractions are of the fit.

    Parameters
    ----------
    estimator : fitted HOOITucker, BayesianTucker or ScaleFreeTucker
        The fit to describe.
    mode : int or str, default=0
        The mode, by number or dimension name.
    components : sequence of int, optional
        Which to draw, counting from 0. By default the first two on a map, and up to four lines.
    remove_additive : bool, default=False
        First subtract the additive effects a_i + b_j + c_k + ... from ``mean_array_``, as in the
        paper's section 5.3, and draw the singular vectors of what is left.
    kind : {"auto", "map", "line"}, default="auto"
        "auto" draws lines if the labels are measurements, times, intervals or ordered
        categories. Whole numbers may be mere IDs: they get lines if the dimension is named for
        a time or a quantity, or the loadings change smoothly along them. A mode with no labels
        gets a map. A map names up to 40 points, spread over it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    plot_scores : Draw the samples, coloured by class.

    Examples
    --------
    >>> from sktucker import HOOITucker, datasets, plot
    >>> model = HOOITucker(2).fit(datasets.make_tucker((20, 8, 6), 2, random_state=0)[0])
    >>> ax = plot.plot_factors(model, mode=1, remove_additive=True)
    """
    check_estimator(estimator)
    check_choice(kind, "kind", ("auto", "map", "line"))
    labels = layout_of(estimator).labels
    mode = resolve_mode(mode, len(estimator.rank_), labels.names, "mode")
    factor, variance_ratios = _components(estimator, mode, remove_additive)
    name, index = str(labels.dims()[mode]), labels.indexes[mode]
    lines = kind == "line" or (kind == "auto" and is_sequence(index, name, factor))
    chosen = choose(components, len(variance_ratios), 4 if lines else 2)
    if not lines and len(chosen) > 2:
        raise ValueError(f'A map shows two components; got {components!r}. Try kind="line".')
    names = [
        f"component {c} ({percent(estimator, variance_ratios[c], remove_additive)})" for c in chosen
    ]
    title = f"{name}, additive effects removed" if remove_additive else name
    sds = None if remove_additive else getattr(estimator, "factors_std_", None)
    reaches, ax = None if sds is None else REACH * sds[mode][:, chosen], get_axes(ax)
    if lines:
        positions, order, unit = lay_out(ax, index, len(factor))
        marker = "." if len(factor) <= _MAX_MARKERS else None
        for k, (values, text) in enumerate(zip(factor[order][:, chosen].T, names, strict=True)):
            (line,) = ax.plot(positions, values, marker=marker, label=text)
            if reaches is not None:
                ends = values - reaches[order, k], values + reaches[order, k]
                ax.fill_between(positions, *ends, color=line.get_color(), alpha=0.2, linewidth=0)
        # Room for the legend.
        low, high = ax.get_ylim()
        ax.set_ylim(low, high + _LEGEND_ROW * min(len(chosen), 6) * (high - low))
        set_texts(ax, title, f"{name} ({unit})" if unit else name, "loading")
    elif len(chosen) == 2:
        x, y = factor[:, chosen].T
        labelled_scatter(ax, x, y, labels.texts(mode, len(factor)), reaches is not None)
        draw_bars(ax, x, y, reaches)
        set_texts(ax, title, *names)
    else:
        loadings = factor[:, chosen[0]]
        rows = loadings.argsort().argsort()
        labelled_scatter(ax, loadings, rows, labels.texts(mode, len(factor)), reaches is not None)
        draw_bars(ax, loadings, rows, reaches)
        ax.set_yticks([])
        set_texts(ax, title, names[0], "in order")
    if reaches is not None:
        ax.set_title("90 % intervals", loc="right", fontsize="small", color="0.4")
    return ax


def _components(estimator: BaseTucker, mode: int, remove_additive: bool) -> tuple[Array, Array]:
    """Return a mode's components and their fractions of the sum of squares."""
    if not remove_additive:
        return estimator.factors_[mode], estimator.eigenvalues_[mode]
    rest = estimator.mean_array_
    for k in range(rest.ndim):
        rest = rest - rest.mean(axis=tuple(j for j in range(rest.ndim) if j != k), keepdims=True)
    # Additive effects have rank 2 in every mode, so taking them out adds at most that.
    rank = with_spare(estimator.rank_, 2, rest.shape)
    core, factors = canonical_form(truncated_hosvd(rest, rank, np.random.default_rng(0)))
    energies = slice_energies(core)[mode]
    kept = np.count_nonzero(energies > 1e-20 * sum_of_squares(estimator.core_))
    if kept == 0:
        raise ValueError("The fit is purely additive, so nothing is left to draw.")
    return factors[mode][:, :kept], energies[:kept] / energies.sum()
