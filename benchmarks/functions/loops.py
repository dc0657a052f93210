"""Programs with loops, written as plainly as a textbook states them."""

from typing import Any

import numpy as np
from numpy.linalg import inv, slogdet, solve


def likelihood_of_a_series(A, C, Q, R, ys):
    """The prediction-error decomposition of a state-space model."""
    mean, V, total = np.zeros(len(A)), Q, 0.0
    for y in ys:
        error, W = y - C @ mean, C @ V @ C.T + R
        total += slogdet(W)[1] + error @ solve(W, error)
        gain = A @ V @ C.T @ inv(W)
        mean, V = A @ mean + gain @ error, A @ V @ A.T + Q - gain @ W @ gain.T
    return -0.5 * total


def crank_nicolson(M, K, u, dt, steps):
    for _ in range(steps):
        u = solve(M + dt / 2 * K, (M - dt / 2 * K) @ u)
    return u


def poisson_regression(X, counts):
    """By Fisher scoring."""
    beta = np.zeros(X.shape[1])
    for _ in range(6):
        rates = np.exp(X @ beta)
        beta = beta + solve(X.T @ np.diag(rates) @ X, X.T @ (counts - rates))
    return beta


def alternating_least_squares(Y, V, penalty):
    for _ in range(10):
        U = Y @ V @ inv(V.T @ V + penalty * np.eye(V.shape[1]))
        V = Y.T @ U @ inv(U.T @ U + penalty * np.eye(V.shape[1]))
    return U, V


def predictive_variances(K, noise, crosses):
    """Of a Gaussian process, one new point at a time."""
    variances = []
    for k in crosses:
        variances.append(1 + noise - k @ inv(K + noise * np.eye(len(K))) @ k)
    return np.array(variances)


def power_iteration(A, v):
    """The largest singular value. Its products are all that it costs, however it is run."""
    for _ in range(100):
        v = A.T @ (A @ v)
        v = v / np.linalg.norm(v)
    return np.linalg.norm(A @ v)


def cases() -> dict[str, Any]:
    rng = np.random.default_rng(0)
    noise = rng.standard_normal

    def definite(size: int) -> Any:
        spread = noise((size, size))
        return np.eye(size) + spread @ spread.T / size

    def kernel(left: Any, right: Any) -> Any:
        return np.exp(-np.abs(left[:, None] - right))

    turning = 0.8 * np.linalg.qr(noise((6, 6)))[0]
    X, points = noise((800, 40)) / 20, rng.uniform(0, 30, 200)
    arguments = {
        likelihood_of_a_series: (turning, noise((3, 6)), definite(6), definite(3), noise((500, 3))),
        crank_nicolson: (definite(200), definite(200), noise(200), 0.01, 40),
        poisson_regression: (X, 1.0 * rng.poisson(np.exp(X @ noise(40)))),
        alternating_least_squares: (noise((600, 400)), noise((400, 20)), 0.5),
        predictive_variances: (kernel(points, points), 0.1, kernel(rng.uniform(0, 30, 25), points)),
        power_iteration: (rng.random((400, 300)), rng.random(300)),
    }
    return {function.__name__: (function, given) for function, given in arguments.items()}
