"""How scalar loops are compiled, and where the result is kept."""
