"""The mass matrix of the Hamiltonian move: Fisher's information in blocks, plus the prior's.

There is a block for each row of a factor, and one for all that the mean is linear in. Parts too
large for that one get a Kronecker product, if the core, or else their diagonal.

The cells that inform lie in one tail, so a row that grows must be met by a fall in its slice's
intercept or effect. That entry follows the row's move, and the row's block is what is then left.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from sktucker._sampling.integrated.likelihood import ModalLikelihood, Point
from sktucker._sampling.integrated.modal_category import informative_cells
from sktucker._tensor.products import Array, blocks, project, unfold
from sktucker._tensor.sparse.cells import Cells
from sktucker._tensor.sparse.core_equations import CoreScaling, mode_grams, slice_weights
from sktucker._tensor.sparse.products import row_equations

# The most entries in the joint block, and the most cells that go into it.
_LARGEST_JOINT, _JOINT_CELLS = 700, 20_000
_LEAST_SAMPLE, _SAMPLE_A_ROW = 50_000, 50
# A row that few cells inform is far stiffer on one side, so each gets a few typical cells more.
_SPARE_CELLS = 3


class Information(NamedTuple):
    """What the data say about a point in canonical form. Arrays and lists alone."""

    frames: list[Array]
    # For each mode, a matrix a row; and one for the core's Kronecker product.
    rows: list[Array]
    grams: list[Array]
    # The diagonal, for the blocks and the lowering end to end.
    diagonal: Array
    # For some modes, where the block of its slices starts, and what each entry shares with its row.
    partners: dict[int, tuple[int, Array]]
    # The matrix for some entries of those, after the core's if it has room for them.
    joined: Array
    joint: Array

    @classmethod
    def at(cls, point: Point, likelihood: ModalLikelihood, bounds: Array) -> "Information":
        """Sum over the listed cells, and a weighted sample of the modal category."""
        cells, weights, lowering = _weighted_cells(point, likelihood, bounds)
        (factors, core), modes = point[:2], range(point.core.ndim)
        sums = [row_equations(unfold(core, k), factors, cells, k, weights, weights) for k in modes]
        designs = [own.at(cells) for own in likelihood.additive]
        n_lowered = len(point.lowering)
        designs.append((lowering % max(n_lowered, 1), 1.0 * (lowering < n_lowered)))
        sizes = [*(block.size for block in point.blocks), n_lowered]
        diagonal = np.concatenate(
            [
                np.bincount(at, weights * x**2, n)[:n]
                for (at, x), n in zip(designs, sizes, strict=True)
            ]
        )

        n_core, starts = core.size if core.size < _LARGEST_JOINT else 0, np.cumsum([0, *sizes])
        smallest = [k for k in np.argsort(sizes, kind="stable") if sizes[k]]
        room = np.cumsum([sizes[k] for k in smallest]) <= _LARGEST_JOINT - n_core
        chosen = [k for k, fits in zip(smallest, room, strict=True) if fits]
        joined = np.array([i for k in chosen for i in range(starts[k], starts[k + 1])], int)
        linear = [(*designs[k], sizes[k]) for k in chosen]
        joint = _joint_block(factors if n_core else [], cells, weights, linear)
        # An entry that the joint block's sample has slighted keeps its true diagonal.
        own = np.arange(n_core, len(joint))
        joint[own, own] = np.maximum(joint[own, own], diagonal[joined])
        grams = mode_grams(factors, slice_weights(cells, weights))
        partners = {
            own.mode: (int(start), sums[own.mode][0])
            for own, start in zip(likelihood.additive, starts, strict=False)
            if own.mode is not None
        }
        rows = [own + own.sum(axis=0) * (_SPARE_CELLS / weights.sum()) for _, own in sums]
        frames = [factor.copy() for factor in factors]
        return cls(frames, rows, grams, diagonal, partners, joined, joint)

    def strengths(self) -> list[Array]:
        """Return the mean diagonal of each factor's row blocks."""
        return [np.einsum("ijj->j", own) / len(own) for own in self.rows]


def _weighted_cells(
    point: Point, likelihood: ModalLikelihood, bounds: Array
) -> tuple[Cells, Array, Array]:
    """Return cells, their information, and the entry of the lowering that each has."""
    order, n_lowered = likelihood.order, len(likelihood.lowered)
    most = max(_LEAST_SAMPLE, _SAMPLE_A_ROW * sum(likelihood.shape), len(order.cells))
    flat, weights, lower = informative_cells(likelihood.modal_mean(point, bounds), most)
    entries = np.searchsorted(likelihood.lowered, flat // order.variable_size)
    return (
        order.cells.joined(Cells.at(likelihood.shape, flat)),
        np.concatenate([np.ones(len(order.cells)), weights]),
        np.concatenate([likelihood.lowering_entries, np.where(lower, entries, n_lowered)]),
    )


def _joint_block(
    factors: list[Array], cells: Cells, weights: Array, linear: list[tuple[Array, Array, int]]
) -> Array:
    """Return the weighted Gram matrix of the core's features, and of further designs."""
    n_core = prod(factor.shape[1] for factor in factors) if factors else 0
    size, stride = n_core + sum(own[2] for own in linear), -(-len(cells) // _JOINT_CELLS)
    gram, used = np.zeros((size, size)), np.arange(0, len(cells), stride)
    for own in (used[part] for part in blocks(len(used), size + 1, cells=2**19)):
        design, first = np.zeros((len(own), size)), n_core
        if factors:
            rows = (factor[at] for factor, at in zip(factors, cells.coords[:, own], strict=True))
            design[:, :n_core] = reduce(_row_products, rows)
        for entries, multiples, count in linear:
            design[np.arange(len(own)), first + entries[own]] = multiples[own]
            first += count
        design *= np.sqrt(stride * weights[own])[:, np.newaxis]
        gram += design.T @ design
    return gram


def _row_products(first: Array, second: Array) -> Array:
    return np.reshape(first[:, :, np.newaxis] * second[:, np.newaxis], (len(first), -1))


class PriorPrecisions(NamedTuple):
    """The prior's part of the mass."""

    # For a row of each factor.
    rows: Sequence[Array]
    # A core entry's variance is tau^2 times a prior eigenvalue from each mode.
    prior_eigenvalues: Sequence[Array]
    tau_squared: float
    # For the blocks and the lowering, end to end.
    linear: Array


class _Follower(NamedTuple):
    """Where a factor and a block lie, and how far each entry moves for a move of its row."""

    rows: slice
    entries: slice
    gradients: Array


@dataclass(frozen=True)
class Mass:
    """A matrix W for which W' W is the inverse mass. It acts on points laid flat."""

    rows: list[Array]
    followers: list[_Follower]
    core: CoreScaling | None
    # Where the core starts and ends; which entries are in the joint block; and the others' scales.
    core_part: slice
    joined: Array
    joint: Array
    scales: Array

    @classmethod
    def of(cls, information: Information, turns: list[Array], prior: PriorPrecisions) -> "Mass":
        """Turn the information with its frames, and add the prior."""
        starts = np.cumsum([0, *(frame.size for frame in information.frames)]).tolist()
        core_part = slice(starts[-1], starts[-1] + prod(map(len, turns)))
        # An intercept that no cell speaks of gets a unit mass.
        linear = prior.linear + (information.diagonal < 1e-3) * (prior.linear == 0)
        diagonal = information.diagonal + linear

        rows = [turn.T @ own @ turn for own, turn in zip(information.rows, turns, strict=True)]
        followers = []
        for mode, (first, shared) in information.partners.items():
            shared = shared @ turns[mode]
            gradients = -shared / diagonal[first : first + len(shared), np.newaxis]
            rows[mode] = _damped(rows[mode]) + gradients[:, :, np.newaxis] * shared[:, np.newaxis]
            entries = slice(core_part.stop + first, core_part.stop + first + len(shared))
            followers.append(_Follower(slice(*starts[mode : mode + 2]), entries, gradients))
        rows = [
            np.linalg.inv(np.linalg.cholesky(_damped(own + np.diag(precisions))))
            for own, precisions in zip(rows, prior.rows, strict=True)
        ]

        joined, core = core_part.stop + information.joined, None
        if len(information.joint) > len(joined):
            joined = np.r_[core_part, joined]
        else:
            pairs = zip(information.grams, turns, strict=True)
            grams = [turn.T @ gram @ turn for gram, turn in pairs]
            core = CoreScaling.of(grams, prior.prior_eigenvalues, prior.tau_squared)
        joint = _joint_root(information, turns, prior._replace(linear=linear))
        return cls(rows, followers, core, core_part, joined, joint, diagonal**-0.5)

    def whiten(self, gradient: Array) -> Array:
        """Multiply by W."""
        gradient = gradient.copy()
        for rows, entries, gradients in self.followers:
            gradient[rows] += (gradients * gradient[entries, np.newaxis]).ravel()
        result = self._rows_and_scales("ijk,ik->ij", gradient)
        if self.core is not None:
            own = gradient[self.core_part].reshape(self.core.scales.shape)
            result[self.core_part] = self.core.whiten(own)
        result[self.joined] = self.joint @ gradient[self.joined].astype(self.joint.dtype)
        return result

    def colour(self, momentum: Array) -> Array:
        """Multiply by W'."""
        result = self._rows_and_scales("ikj,ik->ij", momentum)
        if self.core is not None:
            result[self.core_part] = self.core.colour(momentum[self.core_part]).ravel()
        result[self.joined] = momentum[self.joined].astype(self.joint.dtype) @ self.joint
        for rows, entries, gradients in self.followers:
            result[entries] += np.vecdot(gradients, result[rows].reshape(gradients.shape))
        return result

    def _rows_and_scales(self, product: str, vector: Array) -> Array:
        result, first = np.empty(len(vector)), 0
        for own in self.rows:
            part, shape = slice(first, first := first + len(own) * own.shape[1]), own.shape[:2]
            np.einsum(product, own, vector[part].reshape(shape), out=result[part].reshape(shape))
        result[self.core_part.stop :] = self.scales * vector[self.core_part.stop :]
        return result


def _joint_root(information: Information, turns: list[Array], prior: PriorPrecisions) -> Array:
    """Return the joint block's part of W. Any W is exact, so single precision will do."""
    joint, precisions = information.joint.copy(), prior.linear[information.joined]
    if n_core := len(joint) - len(precisions):
        for _ in range(2):
            rows = joint[:n_core].reshape(*map(len, turns), -1)
            joint[:n_core] = project(rows, turns, range(len(turns))).reshape(n_core, -1)
            joint = joint.T.copy()
        variances = prior.tau_squared * reduce(np.multiply.outer, prior.prior_eigenvalues).ravel()
        precisions = np.concatenate([1 / variances, precisions])
    joint.flat[:: len(joint) + 1] += precisions
    root = dtrtri(dpotrf(_damped(joint), lower=True)[0], lower=True)[0] if len(joint) else joint
    return np.asarray(root, np.float32)


def _damped(matrices: Array) -> Array:
    """Raise the diagonal a little in place, so that rounding leaves every direction some mass."""
    np.einsum("...ii->...i", matrices)[...] *= 1 + 1e-9
    return matrices
