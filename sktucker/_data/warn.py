"""Warnings that point at the user's own line."""

import inspect
import warnings

# A pipeline or a search puts the last two between the user's line and ours.
_LIBRARIES = "sktucker.", "sklearn.", "joblib."


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn from the nearest caller outside this package and scikit-learn."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class MisfitWarning(UserWarning):
    """The data plainly break an assumption of the model.

    A sampler's ``fit`` raises it if the noise differs greatly along a mode, if the residuals are
    strongly serial, if a variable has only one observed cell, or if a normal model meets mostly
    tied cells or gross outliers. It names the mode, and the argument that helps. Milder misfits
    pass in silence.

    See Also
    --------
    sktucker.model_selection.suggest_model : Choose terms that suit the data.

    Examples
    --------
    >>> import warnings
    >>> from sktucker import MisfitWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", MisfitWarning)
    """

    __module__ = "sktucker"
