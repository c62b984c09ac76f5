"""Draws from scalar laws."""
