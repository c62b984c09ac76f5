"""A Hamiltonian move of the mean and the modal category's bounds, with its cells integrated out.

The listed cells' latent values are held. The slow directions of a sparse array's posterior cross
the factors, the core and the bounds, so they must all move at once. Each variable's bounds move
through its intercept, which has a flat prior.
"""

from dataclasses import dataclass
from math import exp, isfinite
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from sktucker._sampling.integrated.free_form import FreeForm
from sktucker._sampling.integrated.likelihood import ModalLikelihood, Point
from sktucker._sampling.integrated.mass import Information, Mass, PriorPrecisions
from sktucker._sampling.terms.state import ChainState
from sktucker._tensor.products import Array, Tucker, sum_of_squares

# The three-stage splitting of Blanes, Casas and Sanz-Serna, "Numerical integrators for the hybrid
# Monte Carlo method". For the same gradients it goes further than leapfrog, and errs less.
_KICKS = 0.11888011, 0.38111989, 0.38111989, 0.11888011
_DRIFTS = 0.29619504, 0.40760992, 0.29619504
# A path has diverged if its energy has risen by this much, as in Stan.
_DIVERGENCE = 1000.0


@dataclass(frozen=True)
class _Target:
    """The density of points shaped like ``start``, laid flat."""

    likelihood: ModalLikelihood
    form: FreeForm
    start: Point
    latent: Array
    bounds: Array
    # The prior precisions of the blocks and the lowering, which come last.
    precisions: Array

    def log_density(self, flat: Array, modal: float) -> float:
        """Add all else to the modal category's log likelihood."""
        point, linear = self.start.like(flat), flat[-len(self.precisions) :]
        prior = self.form.log_density(Tucker(point.core, point.factors))
        residual_squares = sum_of_squares(self.latent - self.likelihood.stored_means(point))
        return float(prior + modal - (residual_squares + self.precisions @ linear**2) / 2)

    def modal(self, flat: Array) -> float:
        return self.likelihood.of_modal(self.start.like(flat), self.bounds)

    def gradient(self, flat: Array) -> Array:
        point, n_linear = self.start.like(flat), len(self.precisions)
        gradients = self.likelihood.gradient(point, self.bounds, self.latent.__sub__).flat()
        core, factors = self.form.gradient(Tucker(point.core, point.factors))
        gradients += np.concatenate(
            [*factors, core, -self.precisions * flat[-n_linear:]], axis=None
        )
        return gradients


def point_of(state: ChainState, tucker: Tucker, likelihood: ModalLikelihood) -> Point:
    """Return a state's blocks beside a Tucker array, with nothing lowered."""
    blocks = [state.values[block.name][..., 0] for block in state.blocks]
    return Point(tucker.factors, tucker.core, blocks, np.zeros(len(likelihood.lowered)))


def set_linear(state: ChainState, point: Point, likelihood: ModalLikelihood) -> None:
    """Set a state's blocks from a point, and lower its latent values."""
    for block, own in zip(state.blocks, point.blocks, strict=True):
        state.values[block.name] = own[..., np.newaxis].copy()
    state.filled[:, 0] -= np.append(point.lowering, 0.0)[likelihood.lowering_entries]
    state.touch()


def linear_precisions(state: ChainState, point: Point) -> Array:
    """Return the prior precisions of the blocks and the lowering, end to end."""
    precisions = [*(block.precision(state.values) for block in state.blocks), 0.0]
    return np.repeat(precisions, [own.size for own in (*point.blocks, point.lowering)])


class Outcome(NamedTuple):
    """A move's acceptance probability, the modal category's log likelihood after it.

    A move that diverged had steps too long for the posterior's curvature, and was refused.
    """

    probability: float
    modal: float
    diverged: bool


def hamiltonian_move(
    state: ChainState,
    likelihood: ModalLikelihood,
    information: Information,
    step: float,
    n_steps: int,
    rng: Generator,
    modal: float | None = None,
) -> Outcome:
    """Move a state with unit noise in place. ``modal`` is the last move's, if it still holds."""
    form, free = FreeForm.open(state.tucker, information.frames, information.strengths(), rng)
    start, latent = point_of(state, free, likelihood), state.filled[:, 0]
    bounds, precisions = likelihood.order.modal_bounds(latent), linear_precisions(state, start)
    target = _Target(likelihood, form, start, latent, bounds, precisions)
    rows = [
        np.full(len(own), v) for own, v in zip(form.prior_eigenvalues, form.freedoms, strict=True)
    ]
    prior = PriorPrecisions(rows, form.prior_eigenvalues, form.tau_squared, precisions)
    mass = Mass.of(information, form.turns(), prior)

    position = start.flat()
    momentum = rng.standard_normal(len(position))
    modal = target.modal(position) if modal is None else modal
    before = target.log_density(position, modal) - momentum @ momentum / 2
    # A path that overflows is refused.
    with np.errstate(all="ignore"):
        _follow_path(target, mass, position, momentum, step, n_steps)
        new_modal = target.modal(position)
        gain = float(target.log_density(position, new_modal) - momentum @ momentum / 2 - before)
    end = start.like(position)
    in_order = (bounds[0, likelihood.lowered] - end.lowering < bounds[1, likelihood.lowered]).all()
    probability = exp(min(gain, 0.0)) if isfinite(gain) and in_order else 0.0
    if rng.random() < probability:
        form.close(state.tucker, Tucker(end.core, end.factors))
        set_linear(state, end, likelihood)
        return Outcome(probability, new_modal, False)
    return Outcome(probability, modal, not gain > -_DIVERGENCE)


def _follow_path(
    target: _Target, mass: Mass, position: Array, momentum: Array, step: float, n_steps: int
) -> None:
    """Move in place, by steps that each take three gradients. The momentum is whitened."""
    force = mass.whiten(target.gradient(position))
    for _ in range(n_steps):
        for kick, drift in zip(_KICKS, _DRIFTS, strict=False):
            momentum += kick * step * force
            position += drift * step * mass.colour(momentum)
            force = mass.whiten(target.gradient(position))
        momentum += _KICKS[-1] * step * force
