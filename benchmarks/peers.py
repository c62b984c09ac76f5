"""Other Bayesian factor models, as methods of `imputers`. Neither is a dependency of ours."""

import contextlib
import io

import numpy as np
from imputers import Fills

N_FACTORS = 16


def smurff(X: np.ndarray) -> Fills:
    """Bayesian CP, with 200 draws after 200 sweeps."""
    import smurff as library

    missing = np.isnan(X)
    seen, wanted = (
        library.SparseTensor(
            (np.nan_to_num(X[own]), [c.astype(np.int32) for c in np.nonzero(own)]), X.shape
        )
        for own in (~missing, missing)
    )
    session = library.TrainSession(
        ["normal"] * X.ndim, N_FACTORS, num_threads=1, burnin=200, nsamples=200, seed=0, verbose=0
    )
    session.addTrainAndTest(seen, wanted, library.AdaptiveNoise(1.0, 1e4))
    with contextlib.redirect_stderr(io.StringIO()):
        predictions, filled = session.run(), X.copy()
    for prediction in predictions:
        filled[tuple(prediction.coords)] = prediction.pred_avg
    yield filled


def mofa(X: np.ndarray) -> Fills:
    """MOFA+ on a row for each sample, with a view for each slice of the last mode."""
    from mofapy2.run.entry_point import entry_point

    views = np.moveaxis(X.reshape(len(X), -1, X.shape[-1] if X.ndim > 2 else 1), -1, 0)
    kept = ~np.isnan(views).all(axis=1)
    centres = np.nansum(views, axis=1) / np.maximum((~np.isnan(views)).sum(axis=1), 1)
    with contextlib.redirect_stdout(io.StringIO()):
        model = entry_point()
        model.set_data_matrix(
            [[view[:, own]] for view, own in zip(views, kept, strict=True)],
            ["gaussian"] * len(views),
        )
        model.set_model_options(factors=min(N_FACTORS, len(X) - 1))
        model.set_train_options(seed=0, quiet=True)
        model.build()
        model.run()
    scores = model.model.nodes["Z"].getExpectation()
    filled = np.zeros(views.shape) + centres[:, np.newaxis]
    for view, own, weights in zip(
        filled, kept, model.model.nodes["W"].getExpectation(), strict=True
    ):
        view[:, own] += scores @ weights.T
    yield np.moveaxis(filled, 0, -1).reshape(X.shape)
