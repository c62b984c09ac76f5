"""Moves of the mean with missing cells, or each variable's modal category, integrated out."""
