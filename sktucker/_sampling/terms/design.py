"""From what the user asked for to the terms that sample it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sktucker._sampling.latent.runs import Runs
from sktucker._sampling.term_names import INTERCEPT
from sktucker._sampling.terms.block import Block
from sktucker._sampling.terms.correlation import Correlation
from sktucker._sampling.terms.covariates import Covariates
from sktucker._sampling.terms.effects import Effects, variance_prior_scale
from sktucker._sampling.terms.grid import Grid
from sktucker._sampling.terms.neighbours import ObservedNeighbours
from sktucker._sampling.terms.scales import Scales
from sktucker._sampling.terms.series_levels import LevelEffect
from sktucker._sampling.terms.shifts import Shift
from sktucker._sampling.terms.term import Term
from sktucker._sampling.terms.transfers import Transfer
from sktucker._sampling.terms.units import Units
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells

# From this fraction of the cells, the filled-in ones would hold the serial correlation in place.
_PINNING_FRACTION = 0.5


class Design(NamedTuple):
    """The terms asked for. Modes and arrays are in the chains' order, and names in the data's."""

    # The cells of the grid that are filled in.
    missing: Array
    # The modes of the unshrunk intercept, if there is one, and those of each shrunk effect, by
    # name.
    intercept: Shape | None
    effects: dict[str, Shape]
    covariates: dict[str, Array]
    coef_modes: Shape
    # By name. The first holds the units.
    noise_modes: dict[str, int]
    # Between the times of the last mode, if that is serial.
    gaps: Array | None
    # The slices of the units that are set aside as constant, and so count as missing.
    constant: Array = np.empty(0, np.int64)
    # If only these are on the grid, the others are integrated out.
    cells: Cells | None = None

    @property
    def grid(self) -> Grid:
        return Grid(self.missing.shape) if self.cells is None else Grid.sparse(self.cells)

    def on_grid(self, array: Array) -> Array:
        """Give an array that broadcasts against the data any further mode that the grid has."""
        return array if self.cells is None else array[..., np.newaxis]


class TermPriors(NamedTuple):
    """The constants of the terms' priors. A precision of zero is a flat prior."""

    intercept_precision: float = 0.0
    # For a covariate of unit variance.
    coef_precision: float = 0.0
    variance_shape: float = 0.5
    variance_scale: float = 0.5
    scale_penalty: float = 0.25
    unit_shape: float = 0.0
    unit_spreads: Array = np.empty(0)
    # For each noise mode, a vector. Their outer product has each cell's part of the noise's floor.
    floors: Sequence[Array] = ()


def build_terms(design: Design, priors: TermPriors) -> list[Term]:
    """Return the terms: those of the noise first, and then those of the mean."""
    additive: list[Term] = (
        [] if design.intercept is None else [_effects(design, design.intercept, priors)]
    )
    effects = [block for term in additive for block in term.blocks]
    if design.covariates:
        additive.append(_covariates(design, effects, priors))
    blocks = [block for term in additive for block in term.blocks]
    # A transfer relies on factors that are orthonormal over the cells that are on the grid.
    receivers = [block for block in effects if len(block.modes) < 2 and design.cells is None]
    transfers = [Transfer(receivers)] if receivers else []
    return [*_noise_terms(design, effects, priors), *additive, *transfers, *_shifts(design, blocks)]


def _noise_terms(design: Design, effects: list[Block], priors: TermPriors) -> list[Term]:
    shape, terms = design.grid.shape, list[Term]()
    for (name, mode), floors in zip(design.noise_modes.items(), priors.floors, strict=True):
        serial = design.gaps is not None and mode == len(shape) - 1
        common = name, mode, design.grid.slice_sizes(mode), floors, serial
        if terms:
            terms.append(Scales(*common, priors.scale_penalty))
        else:
            terms.append(Units(*common, 0.0, priors.unit_shape, priors.unit_spreads))
    if design.gaps is not None:
        empty = Runs.of(np.asarray(design.missing.reshape(-1, shape[-1]).all(axis=0)))
        stretches = list(zip(empty.starts.tolist(), empty.stops.tolist(), strict=True))
        is_pinned = design.missing.mean() >= _PINNING_FRACTION
        observed = ObservedNeighbours.of(design.missing, design.gaps) if is_pinned else None
        level_effect = _level_effect(effects, shape, priors)
        terms.append(Correlation(design.gaps, stretches, observed, level_effect))
    return terms


def _level_effect(effects: list[Block], shape: Shape, priors: TermPriors) -> LevelEffect | None:
    """Find a shrunk effect with an entry for each series."""
    for block in effects:
        if block.fixed_precision is None and block.shape == (*shape[:-1], 1):
            scale = variance_prior_scale(priors.variance_scale, block, shape)
            return LevelEffect(block, priors.variance_shape, scale)
    return None


def _effects(design: Design, intercept_modes: Shape, priors: TermPriors) -> Effects:
    grid, serial = design.grid, design.gaps is not None
    intercept = Block.of(INTERCEPT, intercept_modes, grid, priors.intercept_precision, serial)
    smallest_first = sorted(design.effects.items(), key=lambda item: len(item[1]))
    shrunk, unseen = [Block.of(*item, grid, None, serial) for item in smallest_first], []
    for block in shrunk if design.cells is None else []:
        others = tuple(mode for mode in range(len(grid.shape)) if mode not in block.modes)
        unseen.append(Runs.of(np.asarray(design.missing.all(axis=others, keepdims=True))))
    return Effects(intercept, shrunk, priors.variance_shape, priors.variance_scale, unseen)


def _covariates(design: Design, effects: list[Block], priors: TermPriors) -> Covariates:
    grid, arrays = design.grid, list(map(design.on_grid, design.covariates.values()))
    blocks = [
        Block.of(name, design.coef_modes, grid, priors.coef_precision * float(x.var()), covariate=x)
        for name, x in zip(design.covariates, arrays, strict=True)
    ]
    return Covariates.of(blocks, arrays, effects, grid)


def _shifts(design: Design, blocks: list[Block]) -> list[Term]:
    shape, shifts = design.grid.data_shape, list[Term]()
    for block in (block for block in blocks if len(block.modes) == len(shape) - 1):
        (mode,) = set(range(len(shape))) - set(block.modes)
        covariate = design.covariates.get(block.name, np.ones([1] * len(shape)))
        if covariate.size == covariate.shape[mode]:
            shifts.append(Shift(block, mode, np.resize(covariate, shape[mode])))
    return shifts
