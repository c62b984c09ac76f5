"""Moves of the mean with the cells that say little integrated out: missing ones, or a bulk."""
