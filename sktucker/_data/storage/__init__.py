"""A checked array in each of its storages: dense, observed cells, non-zero cells or chunks."""
