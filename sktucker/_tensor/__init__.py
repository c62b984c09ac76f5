"""Tensor algebra and least-squares fits. Arrays in, arrays out."""
