"""Choosing a rank and a model, by how well trial fits predict cells that were held out."""
