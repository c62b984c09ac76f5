"""The likelihoods as the estimators see them, and the checks of their assumptions."""
