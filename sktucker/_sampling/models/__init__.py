"""The one model, in `model.py`, and its parts: the samplers, the likelihoods and the starts."""
