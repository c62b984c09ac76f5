"""Long tables, one row a cell, as labelled arrays."""

from sktucker._data.long.table import from_long

__all__ = ["from_long"]
