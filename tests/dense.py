"""Textbook formulas on each subject's full covariance matrix. They share no code with the package."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass
class Subject:
    """Observed cells only, stacked visit by visit. Coefficients are in (term, response) order."""

    label: object
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    seen: np.ndarray

    def covariance(self, cov_resid, cov_re):
        visits = len(self.seen) // len(cov_resid)
        return np.kron(np.eye(visits), cov_resid)[np.ix_(self.seen, self.seen)] + self.z @ cov_re @ self.z.T


def subjects(model):
    identity = np.eye(model.endog.shape[1])
    groups = getattr(model, "groups", np.arange(len(model.endog)))
    z = getattr(model, "exog_re", model.exog[:, :0])
    found = []
    for label in np.unique(groups):
        rows = groups == label
        y = model.endog[rows].ravel()
        seen = np.isfinite(y)
        found.append(
            Subject(label, y[seen], np.kron(model.exog[rows], identity)[seen], np.kron(z[rows], identity)[seen], seen)
        )
    return found


def parameters(results):
    return results.params.to_numpy(), results.cov_resid.to_numpy(), results.cov_re.to_numpy()


def loglikes(units, params, cov_resid, cov_re):
    return np.array(
        [stats.multivariate_normal.logpdf(s.y, s.x @ params.ravel(), s.covariance(cov_resid, cov_re)) for s in units]
    )


def loglike(results):
    return loglikes(subjects(results.model), *parameters(results)).sum()


def mean_information(results):
    covariances = parameters(results)[1:]
    return sum(s.x.T @ np.linalg.solve(s.covariance(*covariances), s.x) for s in subjects(results.model))


def envelope_map(results):
    """A smooth map from a vector, zero at the fit, to (params, cov_resid, cov_re) of the same u; and its size."""
    from scipy.linalg import block_diag, expm

    params, _, cov_re = parameters(results)
    (k, r), u, size = params.shape, results.u, len(cov_re)
    basis = np.hstack([results.gamma, results.gamma0])
    shapes = [(1, r), (k - 1, u), (r - u, u), u, r - u, size]
    sizes = [np.prod(shape) if isinstance(shape, tuple) else shape * (shape + 1) // 2 for shape in shapes]

    def unpack(values, shape):
        if isinstance(shape, tuple):
            return values.reshape(shape)
        lower = np.zeros((shape, shape))
        lower[np.tril_indices(shape)] = values
        return lower + lower.T

    def point(theta):
        alpha, eta, tilt, omega, omega0, random = map(unpack, np.split(theta, np.cumsum(sizes)[:-1]), shapes)
        turned = basis @ expm(np.block([[np.zeros((u, u)), -tilt.T], [tilt, np.zeros((r - u, r - u))]]))
        mean = np.vstack([params[:1] + alpha, (results.eta.to_numpy().T + eta) @ turned[:, :u].T])
        blocks = block_diag(results.omega.to_numpy() + omega, results.omega0.to_numpy() + omega0)
        return mean, turned @ blocks @ turned.T, cov_re + random

    return point, sum(sizes)


def jacobian(function, size, step=1e-5):
    return np.stack([(function(step * e) - function(-step * e)) / (2 * step) for e in np.eye(size)], axis=-1)


def by_response(covariance, k, r):
    """From (term, response) order to the (response, term) order of cov_params."""
    return covariance.reshape(k, r, k, r).transpose(1, 0, 3, 2).reshape(k * r, k * r)
