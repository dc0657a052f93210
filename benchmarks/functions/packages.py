"""Calls of 28 unmodified functions from filterpy, pykalman and statsmodels, for any order.

Some are private to their packages. The calls fit filterpy 2.0, pykalman 0.11 and statsmodels 0.15.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from filterpy import hinfinity, kalman, stats
from pykalman import standard
from pykalman.sqrt import cholesky
from statsmodels.multivariate import factor, factor_rotation
from statsmodels.regression import linear_model, mixed_linear_model
from statsmodels.sandbox.regression import gmm
from statsmodels.stats import sandwich_covariance
from statsmodels.tsa.vector_ar import vecm

Call = tuple[Callable[..., Any], tuple[Any, ...]]
STEPS = 4


def cases(order: int, seed: int = 0) -> dict[str, Call]:
    """`order` states or features, half as many measurements, and four times as many samples."""
    n, m, samples, factors = order, max(2, order // 2), 4 * order, max(2, order // 10)
    random = np.random.default_rng(seed)

    def noise(*shape: int) -> Any:
        return random.standard_normal(shape)

    def covariance(size: int) -> Any:
        spread = noise(size, size)
        return np.eye(size) + spread @ spread.T / size

    def model(made: Any, **arrays: Any) -> Any:
        for name, array in {"x": x, "F": F, "H": H, "Q": Q, **arrays}.items():
            setattr(made, name, array.copy())
        return made

    x, u, z, offset = noise(n), noise(n), noise(m), noise(m)
    F, H = 0.7 * np.eye(n) + 0.1 * noise(n, n) / n**0.5, noise(m, n) / n**0.5
    P, Q, R, later = covariance(n), covariance(n), covariance(m), covariance(n)
    means, covariances = noise(STEPS, n), np.stack([covariance(n) for _ in range(STEPS)])
    X, Y, y = noise(samples, n), noise(samples, n), noise(samples)
    roots = np.linalg.cholesky(Q), np.linalg.cholesky(P)

    linear = model(kalman.KalmanFilter(n, m), P=P, R=R)
    information = model(
        kalman.InformationFilter(n, m, compute_log_likelihood=False), P_inv=P, R_inv=R
    )
    points = kalman.MerweScaledSigmaPoints(n, alpha=0.5, beta=2.0, kappa=0.0)
    endogenous = X @ noise(n, m) / n**0.5 + 0.5 * noise(samples, m)
    loadings = np.concatenate([random.uniform(0.5, 1.5, n), 0.3 * noise(n * factors)])
    observed = noise(samples, factors) @ noise(factors, n) + Y

    listed: list[tuple[Any, ...]] = [
        (kalman.predict, x, P, F, Q),
        (kalman.update, x, P, z, R, H),
        (kalman.rts_smoother, means, covariances, [F] * STEPS, [Q] * STEPS),
        (kalman.KalmanFilter.predict, linear),
        (kalman.KalmanFilter.update, linear, z),
        (kalman.InformationFilter.predict, information),
        (kalman.InformationFilter.update, information, z),
        (
            kalman.SquareRootKalmanFilter.update,
            model(kalman.SquareRootKalmanFilter(n, m), P=P, R=R),
            z,
        ),
        (
            kalman.ExtendedKalmanFilter.update,
            model(kalman.ExtendedKalmanFilter(n, m), P=P, R=R),
            z,
            lambda state: H / np.cosh(state) ** 2,
            lambda state: H @ np.tanh(state),
        ),
        (kalman.unscented_transform, points.sigma_points(x, P), points.Wm, points.Wc, Q),
        (
            hinfinity.HInfinityFilter.update,
            model(hinfinity.HInfinityFilter(n, m, 0, 0.01), P=P, W=later, V=R),
            z,
        ),
        (stats.mahalanobis, x, u, P),
        (stats.multivariate_multiply, x, P, u, Q),
        (standard._filter_predict, F, Q, u, x, P),
        (standard._filter_correct, H, R, offset, x, P, z),
        (standard._smooth_update, F, x, P, u, Q, means[0], later),
        (standard._em_transition_covariance, F, u, means, covariances, covariances / 3),
        (standard.log_multivariate_normal_density, X, means[:2], covariances[:2]),
        (cholesky._filter_predict, F, roots[0], u, x, roots[1]),
        (sandwich_covariance._HCCM2, P, Q),
        (sandwich_covariance.cov_hc0, linear_model.OLS(y, X).fit()),
        (sandwich_covariance.S_hac_simple, X, 3),
        (linear_model.GLS.loglike, linear_model.GLS(y, X, sigma=covariance(samples)), x),
        (
            mixed_linear_model._smw_logdet,
            *(1.5, X, X.T @ X, covariance(factors), random.uniform(0.5, 1.5, n - factors), 0.7),
        ),
        (gmm.LinearIVGMM.fitgmm, gmm.LinearIVGMM(y, endogenous, X), None, P),
        (vecm._r_matrices, noise(m, samples), noise(m, samples), noise(n, samples)),
        (factor_rotation.procrustes, X, Y),
        (factor.Factor.loglike, factor.Factor(observed, factors, method="ml"), loadings),
    ]
    return {_title(function): (function, tuple(given)) for function, *given in listed}


def _title(function: Callable[..., Any]) -> str:
    package, _, rest = function.__module__.partition(".")
    return f"{package} {'sqrt.' * rest.startswith('sqrt')}{function.__qualname__}"
