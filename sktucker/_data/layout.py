"""The training array's layout: new data are brought into it, and results out of it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from sktucker._data.alignment import Alignment
from sktucker._data.arguments import describe_mode
from sktucker._data.categories import Categories, Coded, as_numbers, find_categories
from sktucker._data.checks import check_modes, folded_shape
from sktucker._data.covariates import compact, read_covariates
from sktucker._data.labels import Labels
from sktucker._data.levels import Levels
from sktucker._data.optional import is_instance
from sktucker._data.packed_indexes import items_of, keys_of
from sktucker._data.reading import Reading, read_array
from sktucker._data.storage.base import Covariates, Storage
from sktucker._data.storage.chunks import ChunkedStorage
from sktucker._data.storage.dense import DenseStorage
from sktucker._data.storage.sparse import sparse_storage
from sktucker._data.tables import table_like
from sktucker._data.warn import warn
from sktucker._tensor.chunked import Chunked
from sktucker._tensor.products import Array, Shape
from sktucker._tensor.sparse.cells import Cells


class Layout(NamedTuple):
    """The shape, labels and levels that an estimator was fitted on."""

    # As given, and after ``sample_shape`` has folded each row.
    input_shape: Shape
    shape: Shape
    input_labels: Labels
    # The levels of each ordered categorical column. None if the model was saved without them.
    columns: dict[int, Levels] | None
    # Those of a whole array of codes.
    levels: Levels | None
    # Those of each covariate that is a category.
    categories: Categories

    @property
    def labels(self) -> Labels:
        """The labels of the folded array."""
        return self.input_labels.folded(len(self.shape))

    def align(self, given: Reading, owner: str) -> tuple[Reading, Alignment]:
        """Order new samples as the training array was, and check their shape."""
        given, alignment = given.aligned(self.input_labels, first_axis=1)
        shape, fitted = given.values.shape, self.input_shape
        # scikit-learn checks matrices in its own words, but never looks past axis 1.
        if shape[1:] == fitted[1:] or len(shape) == len(fitted) == 2:
            return given, alignment
        if len(shape) == len(fitted):
            mode = next(k for k in range(1, len(shape)) if shape[k] != fitted[k])
            fault = f"{describe_mode(mode, self.input_labels.names)} differs"
        else:
            fault = f"X needs {len(fitted)} modes, the samples first"
        raise ValueError(
            f"X has samples of shape {shape[1:]}, but {owner} was fitted on samples of shape "
            f"{fitted[1:]}: {fault}."
        )

    def samples(self, aligned: Reading) -> Storage:
        """Return aligned samples as the model sees them."""
        if not self.columns and (uncopied := _zero_copy(aligned, self)) is not None:
            return uncopied
        if not self.columns and (array := aligned.sparse(self.levels)) is not None:
            return sparse_storage(array.reshape((len(array), *self.shape[1:])), self.labels)
        if self.columns is None and aligned.ordered_columns():
            warn(
                "This model was saved without its training levels, so ordered categories are read "
                "by their own codes. Give them the training table's categories, or refit."
            )
        values = aligned.coded(self._columns_for(aligned), self.levels)
        values = values.reshape(len(values), *self.shape[1:])
        return DenseStorage.of(values, self.labels)

    def sample_covariates(
        self, covariates: Any, given: Reading, alignment: Alignment
    ) -> Covariates:
        """Return the covariates of new samples, which come in the order that those did."""
        labels, fitted, shape = given.labels, self.input_labels, given.values.shape
        if labels.keys is None and not any(labels.indexes[1:]):
            labels = fitted._replace(indexes=[labels.indexes[0], *fitted.indexes[1:]])
        folded = shape[alignment.axes[0]], *self.shape[1:]
        return self._numbers(read_covariates(covariates, labels, shape, alignment, folded))

    def with_covariates(self, covariates: Any) -> tuple["Layout", Covariates]:
        """Return the layout with the training covariates' categories, and those covariates."""
        in_place = Alignment(range(len(self.input_shape)), {})
        given = read_covariates(
            covariates, self.input_labels, self.input_shape, in_place, self.shape
        )
        layout = self._replace(categories=find_categories(given))
        return layout, layout._numbers(given)

    def _numbers(self, covariates: dict[Hashable, Coded]) -> Covariates:
        return {name: compact(own) for name, own in as_numbers(covariates, self.categories).items()}

    def training_array(self, X: Any) -> Array:
        """Return an array of the training shape, folded or not, as the model sees it."""
        return self.training_data(read_array(X)).dense().array

    def training_data(self, given: Reading) -> Storage:
        """Do the same for an array that has been read, and keep it a list if it is one."""
        as_input = given.values.ndim == len(self.input_shape)
        given = given.aligned(self.input_labels if as_input else self.labels, first_axis=0)[0]
        if given.values.shape not in (self.shape, self.input_shape):
            raise ValueError(f"Expected the training shape {self.shape}; got {given.values.shape}.")
        columns = self._columns_for(given) if as_input else {}
        if not columns and (array := given.sparse(self.levels)) is not None:
            return sparse_storage(array.reshape(self.shape), self.labels)
        return DenseStorage.of(given.coded(columns, self.levels).reshape(self.shape), self.labels)

    def restore(self, values: Array, cells: Cells | None = None) -> Array:
        """Return samples of the model's in the layout, and the levels, that they were given in."""
        if cells is not None:
            columns, values = cells.flat(range(1, len(self.shape))), values.copy()
            for position, levels in (self.columns or {}).items():
                values[columns == position] = levels.decode(values[columns == position])
            return values
        values = values.reshape(len(values), *self.input_shape[1:])
        if self.columns:
            values = values.copy()
            for position, levels in self.columns.items():
                values[:, position] = levels.decode(values[:, position])
        return values

    def restore_like(self, X: Any, values: Array, aligned: Reading, alignment: Alignment) -> Any:
        """Return filled samples in the container of X, with a level in every categorical cell."""
        values, categorical = values.reshape(aligned.values.shape), {}
        order = alignment.orders.get(1, range(self.input_shape[1]))
        for position, levels in self._columns_for(aligned).items():
            codes = levels.nearest(values[:, position])
            if position in aligned.columns:
                values[:, position], categorical[int(order[position])] = codes, levels
            else:
                given = aligned.values[:, position]
                values[:, position] = np.where(np.isnan(given), levels.decode(codes), given)
        values = alignment.undo(values)
        if aligned.table is not None:
            return table_like(aligned.table, values, categorical)
        if not is_instance(X, "xarray", "DataArray"):
            return values
        filled = X.copy(data=values)
        if self.levels is not None and (aligned.levels is not None or aligned.holds_levels):
            filled.attrs.pop("levels", None)
            filled.attrs["ordered_levels"] = items_of(self.levels.packed)
        return filled

    def _columns_for(self, given: Reading) -> dict[int, Levels]:
        return given.ordered_columns() if self.columns is None else self.columns


class Training(NamedTuple):
    """A training array, still in the storage that it came in."""

    given: Reading
    layout: Layout

    @classmethod
    def of(cls, given: Reading, sample_shape: Any) -> "Training":
        """Check the shape, and settle the layout."""
        shape = given.values.shape
        check_modes(shape, given.labels)
        folded = folded_shape(shape, sample_shape)
        return cls(
            given, Layout(shape, folded, given.labels, given.ordered_columns(), given.levels, {})
        )

    def storage(self) -> Storage:
        """Return the array as the model sees it, in the storage that it came in."""
        if (uncopied := _zero_copy(self.given, self.layout)) is not None:
            return uncopied
        if (array := self.given.sparse()) is not None:
            return sparse_storage(array.reshape(self.layout.shape), self.layout.labels)
        values = self.given.coded(self.given.ordered_columns()).reshape(self.layout.shape)
        return DenseStorage.of(values, self.layout.labels)


def _zero_copy(given: Reading, layout: Layout) -> Storage | None:
    shape = len(given.values), *layout.shape[1:]
    if isinstance(given.values, Chunked):
        return ChunkedStorage(given.values.reshape(shape), layout.labels)
    return DenseStorage.of(given.values.reshape(shape), layout.labels) if given.is_single else None


def warn_of_unlike_columns(layout: Layout, variable_mode: int | None) -> None:
    """Warn if columns of one variable give a level different codes."""
    codes: dict[tuple[int, Any], int] = {}
    for position, levels in (layout.columns or {}).items():
        cell = np.unravel_index(position, layout.shape)
        for code, key in enumerate(keys_of(levels.packed)):
            if codes.setdefault((int(cell[variable_mode or 0]), key), code) != code:
                warn(
                    f'The level "{levels.text_of(code)}" has different places in columns that '
                    "share a transformation. Give those columns the same categories."
                )
                return
