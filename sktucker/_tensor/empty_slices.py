"""The slices that a fit leaves out because no cell of theirs is observed."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sktucker._tensor.products import Array, Shape, Tucker
from sktucker._tensor.sparse.cells import Cells, picked


@dataclass(frozen=True)
class EmptySlices:
    """The whole array's shape, and the rising positions in each mode that has such slices.

    The *inner* array is what the other slices make up.
    """

    shape: Shape
    by_mode: dict[int, Array]

    def __bool__(self) -> bool:
        return bool(self.by_mode)

    @cached_property
    def kept(self) -> list[Array]:
        """Each mode's other slices."""
        sizes = enumerate(self.shape)
        return [np.delete(np.arange(n), self.by_mode.get(mode, [])) for mode, n in sizes]

    def n_kept(self, mode: int) -> int:
        """Count a mode's other slices."""
        return self.shape[mode] - len(self.by_mode.get(mode, []))

    def marks(self, cells: Cells | None, first_mode: int = 0) -> Array:
        """Mark the cells in an empty slice of some mode from the first on, or all by broadcasting.

        If mode 0 is left out, the cells may be those of any samples.
        """
        marks = picked(np.zeros([1] * len(self.shape), bool), cells)
        for mode in (mode for mode in self.by_mode if mode >= first_mode):
            own = np.zeros([n if k == mode else 1 for k, n in enumerate(self.shape)], bool)
            own.flat[self.by_mode[mode]] = True
            marks = marks | picked(own, cells)
        return marks

    def padded_rows(self, array: Array, mode: int, fill: Array | float = 0.0) -> Array:
        """Put the empty slices back into an array whose first axis runs along a mode."""
        if mode not in self.by_mode:
            return array
        whole = np.empty((self.shape[mode], *array.shape[1:]))
        whole[self.kept[mode]], whole[self.by_mode[mode]] = array, fill
        return whole

    def padded(self, array: Array, modes: Iterable[int], averaged: bool = False) -> Array:
        """Put them back along some axes of an array, as zeros or as the average of the others."""
        for mode in (mode for mode in modes if mode in self.by_mode):
            rows = np.moveaxis(array, mode, 0)
            whole = self.padded_rows(rows, mode, rows.mean(axis=0) if averaged else 0.0)
            array = np.ascontiguousarray(np.moveaxis(whole, 0, mode))
        return array

    def padded_tucker(self, tucker: Tucker) -> Tucker:
        """Give each empty slice loadings of zero."""
        factors = [self.padded_rows(own, mode) for mode, own in enumerate(tucker.factors)]
        return Tucker(tucker.core, factors)

    def whole(self, inner: Cells) -> Cells:
        """Return cells of the inner array as cells of the whole."""
        return Cells.of(self.shape, list(map(np.take, self.kept, inner.coords)))

    def inner(self, cells: Cells, stand_ins: dict[int, Array | int] | None = None) -> Cells:
        """Undo `whole`. Inner slices, by default the first, stand in for each mode's empty ones."""
        coords = cells.coords.copy()
        for mode, empty in self.by_mode.items():
            places = np.empty(self.shape[mode], np.uint32)
            places[self.kept[mode]] = np.arange(self.n_kept(mode))
            places[empty] = stand_ins[mode] if stand_ins else 0
            coords[mode] = places[coords[mode]]
        return Cells(tuple(map(len, self.kept)), coords)
