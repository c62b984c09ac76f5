"""Updates of what is not seen, given the mean: missing cells, and the values behind an order."""
