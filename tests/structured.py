"""Simulated studies with each covariance structure, and their dense model from the public estimates alone."""

from functools import cache

import numpy as np
from scipy import stats
from studies import model_of, with_holes

from meenvelope.simulation import simulate

# Arguments of simulate().
CASES = {
    "ar1": {"residual": "ar1", "dropout": 0.3},
    "car1 by arm, slopes": {"residual": "car1", "rho": (0.3, 0.7), "q": 2},
    "toeplitz": {"residual": "toeplitz", "q": 0},
    "mmrm, weights": {"residual": "unstructured", "q": 0, "weighted": True, "dropout": 0.3},
    "cs, negative": {"residual": "cs", "q": 0, "rho": -0.2},
    "csh by arm, weights": {"residual": "csh", "q": 0, "rho": (0.3, 0.6), "weighted": True},
    "ar1h": {"residual": "ar1h", "dropout": 0.3},
    "toeph": {"residual": "toeph", "q": 0},
    "weights": {"weighted": True},
    "by response": {"q": 2, "re_structure": "by_response"},
    "sites, diagonal": {"sites": 8, "q": 2, "re_structure": "diagonal"},
    "regions, sites and ar1": {"sites": (6, 12), "residual": "ar1", "weighted": True, "site_scale": 1.5},
}
CROSSED = {
    "raters": {"raters": 9, "site_scale": 1.0},
    "raters, sites, slopes and weights": {"raters": 50, "sites": 6, "q": 2, "weighted": True, "site_scale": 1.0},
}


@cache
def case(name, holes=False, u=1, reml=False):
    """The data, the truth and a fit with asymptotic errors. Tests must not change them."""
    data, truth = simulate(36, 2, 2, rng=3, **(CASES | CROSSED)[name])
    data = with_holes(data, ["y1", "y2"], 0.15) if holes else data
    data = data.drop(index=data.index[1::11]).sample(frac=1, random_state=0)  # gaps, and no order
    model = model_of(data, truth, **truth.options)
    return data, truth, model.fit(u, reml=reml, cov_type="asymptotic", n_boot=8)


class Dense:
    """All cells of some rows, row by row. Coefficients are in (term, response) order."""

    def __init__(self, res, data, options):
        self.res, self.data, self.r = res, data.assign(Intercept=1.0), res.params.shape[1]
        self.y = data[res.params.columns].to_numpy().ravel()
        self.x = np.kron(self.data[res.params.index].to_numpy(), np.eye(self.r))
        self.mean, self.seen = self.x @ res.params.to_numpy().ravel(), np.isfinite(self.y)
        self.noise = np.kron(self._over_time(options), res.cov_resid.to_numpy())
        self.parts = {}
        for name, level in res.levels.items():
            z = self.z(name)
            self.parts[name] = z @ level.cov_re.to_numpy() @ z.T * np.kron(self.same(name), np.ones((self.r, self.r)))
        self.covariance = self.noise + sum(self.parts.values())
        self.precision = np.zeros_like(self.covariance)
        self.precision[np.ix_(self.seen, self.seen)] = np.linalg.inv(self.covariance[np.ix_(self.seen, self.seen)])
        self.solved = self.precision @ np.nan_to_num(self.y - self.mean)

    def same(self, name):
        return self.data[name].to_numpy()[:, None] == self.data[name].to_numpy()

    def z(self, name):
        terms = self.res.levels[name].cov_re.index.unique("term")
        return np.kron(self.data[terms].to_numpy(float), np.eye(self.r))

    def _over_time(self, options):
        kind, time = options.get("residual"), self.data["visit"].to_numpy()
        matrix = np.eye(len(time))
        if kind in ("ar1", "car1"):
            own = self.res.residual_params.loc[self.data["arm"] if "residual_by" in options else ["all"]]
            matrix = own[["variance"]].to_numpy() * own[["rho"]].to_numpy() ** np.abs(time[:, None] - time)
        elif "residual_by" in options:
            matrix = self.res.cov_time.loc[list(zip(self.data["arm"], time)), time].to_numpy()
        elif kind:
            matrix = self.res.cov_time.loc[time, time].to_numpy()
        scale = self.data["weight"].to_numpy() ** -0.5 if "weights" in options else np.ones(len(time))
        return matrix * self.same("id") * np.outer(scale, scale)

    @property
    def information(self):
        return self.x.T @ self.precision @ self.x

    def loglike(self):
        seen = self.seen
        return stats.multivariate_normal.logpdf(self.y[seen], self.mean[seen], self.covariance[np.ix_(seen, seen)])

    def error_variances(self, cross, own):
        """Of predicting X beta + w for each cell, where Cov(w, y) = cross and Var(w) = own, with beta estimated."""
        left = self.x - cross @ self.precision @ self.x
        return np.diag(own - cross @ self.precision @ cross.T + left @ np.linalg.solve(self.information, left.T))
