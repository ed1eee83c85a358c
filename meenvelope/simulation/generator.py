"""Draw a study from a mixed effects envelope model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from meenvelope._arguments import check_choice, check_count
from meenvelope._typing import Array
from meenvelope.estimation.linalg import psd_root


@dataclass(frozen=True, eq=False)
class Truth:
    """The parameters behind a simulated study, labelled as in a fit.

    Attributes
    ----------
    params : DataFrame
        Terms x responses, intercept included.
    gamma : DataFrame
        An orthonormal basis of the envelope, responses x ``u``.
    cov_resid, cov_re : DataFrame
        The covariances of the residuals and of the random effects.
    formula : str
        Fits the true model, with ``groups="id"`` and `re_formula`.
    re_formula : str or None
        None if there are no random effects.
    """

    params: pd.DataFrame
    gamma: pd.DataFrame
    cov_resid: pd.DataFrame
    cov_re: pd.DataFrame
    formula: str
    re_formula: str | None

    @property
    def u(self) -> int:
        """The dimension of the envelope."""
        return self.gamma.shape[1]

    def squared_error(self, params: pd.DataFrame) -> float:
        """Return the sum of squared errors of the coefficients other than the intercept.

        Parameters
        ----------
        params : DataFrame
            Estimates, terms x responses.

        Returns
        -------
        float
        """
        slopes = self.params.drop(index="Intercept")
        return float(((params.loc[slopes.index, slopes.columns] - slopes) ** 2).to_numpy().sum())


def make_truth(
    responses: Sequence[str],
    terms: Sequence[str],
    random_terms: Sequence[str],
    params: Array,
    gamma: Array,
    cov_resid: Array,
    cov_re: Array,
) -> Truth:
    """`terms` and `random_terms` start with the intercept."""
    random = pd.MultiIndex.from_product([random_terms, responses], names=["term", "response"])
    return Truth(
        pd.DataFrame(params, list(terms), list(responses)),
        pd.DataFrame(gamma, list(responses), [f"env{j + 1}" for j in range(gamma.shape[1])]),
        pd.DataFrame(cov_resid, list(responses), list(responses)),
        pd.DataFrame(cov_re, random, random),
        f"{' + '.join(responses)} ~ {' + '.join(terms[1:])}",
        " + ".join(["1", *random_terms[1:]]) if random_terms else None,
    )


def _noise(rng: np.random.Generator, count: int, covariance: pd.DataFrame, distribution: str) -> Array:
    shape = count, len(covariance)
    if distribution == "skewed":
        draws = rng.exponential(size=shape) - 1
    else:
        draws = rng.standard_normal(shape)
        if distribution == "t":
            draws *= np.sqrt(3 / rng.chisquare(5, (count, 1)))
    return draws @ psd_root(covariance.to_numpy()).T if len(covariance) else draws


def draw_responses(
    rng: np.random.Generator, frame: pd.DataFrame, truth: Truth, distribution: str = "normal"
) -> pd.DataFrame:
    """Add the responses to a frame of predictors whose ids are 1, 2, ..."""
    columns = frame.assign(Intercept=1.0)
    y = columns[truth.params.index].to_numpy(float) @ truth.params.to_numpy()
    subject, r = frame["id"].to_numpy() - 1, y.shape[1]
    effects = _noise(rng, subject.max() + 1, truth.cov_re, distribution)
    for j, term in enumerate(truth.cov_re.index.unique("term")):
        y += columns[term].to_numpy()[:, None] * effects[subject, j * r : (j + 1) * r]
    y += _noise(rng, len(y), truth.cov_resid, distribution)
    return pd.concat([frame, pd.DataFrame(y, columns=truth.params.columns)], axis=1)


def visit_frame(counts: Array) -> pd.DataFrame:
    ids = np.repeat(np.arange(1, len(counts) + 1), counts)
    return pd.DataFrame(
        {"id": ids, "visit": np.arange(1, len(ids) + 1) - np.repeat(np.cumsum(counts) - counts, counts)}
    )


def _variances(name: str, values: float | Sequence[float], size: int) -> Array:
    variances = np.asarray(values, dtype=float)
    if variances.shape not in ((), (size,)) or not np.all(variances > 0):
        raise ValueError(f"{name} must be one positive variance or {size} of them; got {values!r}.")
    return np.broadcast_to(variances, size)


def _delete_at_random(rng: np.random.Generator, y: Array, share: float) -> Array:
    """The higher the first response, which is always kept, the more often the others are missing."""
    r = y.shape[1]
    if not 0 < share < (r - 1) / r:
        raise ValueError(f"missing must be at least 0 and, with {r} responses, below {(r - 1) / r:.3g}; got {share!r}.")
    from scipy import optimize

    tendency = 2 * (y[:, :1] - y[:, 0].mean()) / y[:, 0].std()
    shift = optimize.brentq(lambda shift: special.expit(tendency + shift).mean() - share * r / (r - 1), -100, 100)
    deleted = rng.random(y.shape) < special.expit(tendency + shift)
    deleted[:, 0] = False
    return np.where(deleted, np.nan, y)


def simulate(
    n: int = 100,
    r: int = 4,
    p: int = 2,
    q: int = 1,
    u: int = 1,
    *,
    visits: int | Sequence[int] = 4,
    n_between: int | None = None,
    no_effect: Sequence[str] = (),
    omega: float | Sequence[float] = 0.5,
    omega0: float | Sequence[float] = 5.0,
    signal: float = 1.0,
    re_scale: float = 1.0,
    x_scale: float = 3**0.5,
    distribution: str = "normal",
    missing: float = 0.0,
    rng: Any = None,
    parameter_rng: Any = None,
) -> tuple[pd.DataFrame, Truth]:
    """Simulate a longitudinal study, drawing its parameters as the paper does.

    Γ spans a matrix of U(0, 1) entries. β is the projection on it of U(-signal, signal) entries, and the
    intercepts are zero. Σ_b is BB', where B is square with U(-re_scale, re_scale) entries.

    Parameters
    ----------
    n, r, p, q, u : int
        Subjects, responses, predictors, random terms and the envelope's dimension. The first random term
        is the intercept; with ``q=0`` there are no random effects.
    visits : int or sequence of int
        Each subject's number of visits is drawn from these with equal chances.
    n_between : int, optional
        How many predictors, the last ones, are constant within a subject. By default ``p // 2``.
    no_effect : list of str
        Predictors whose coefficients are zero, such as ``["x2"]``.
    omega, omega0 : float or sequence of float
        The residual variances inside and outside the envelope.
    signal, re_scale : float
        The sizes of the coefficients and of the random effects.
    x_scale : float
        Predictors and random-slope columns are U(-x_scale, x_scale); by default of unit variance.
    distribution : {"normal", "t", "skewed"}
        Of residuals and random effects, which keep their covariances: normal, multivariate t with 5
        degrees of freedom, or linear combinations of centred exponentials.
    missing : float
        The expected share of response cells to delete at random. ``y1`` is kept; the log-odds of losing
        each other response rise by 2 for each standard deviation of ``y1``.
    rng : int or numpy.random.Generator, optional
    parameter_rng : int or numpy.random.Generator, optional
        A separate seed for the parameters, to hold them fixed across studies.

    Returns
    -------
    data : DataFrame
        One row a visit: ``id``, ``visit``, ``x1``..., the random-slope columns ``z1``..., and ``y1``....
    truth : Truth
    """
    for name, value, least in (("n", n, 1), ("r", r, 1), ("p", p, 1), ("q", q, 0), ("u", u, 0)):
        check_count(name, value, least)
    n_between = p // 2 if n_between is None else check_count("n_between", n_between, 0)
    if u > r or n_between > p:
        raise ValueError(f"u cannot exceed r, nor n_between p; got u={u}, r={r}, n_between={n_between}, p={p}.")
    choices = [check_count("visits", count, 1) for count in np.ravel(visits).tolist()]
    check_choice("distribution", distribution, ("normal", "t", "skewed"))
    responses, terms, slopes = (
        [f"{letter}{j + 1}" for j in range(count)] for letter, count in (("y", r), ("x", p), ("z", q - 1))
    )
    no_effect = [no_effect] if isinstance(no_effect, str) else no_effect
    rng = np.random.default_rng(rng)
    source = rng if parameter_rng is None else np.random.default_rng(parameter_rng)

    basis = np.linalg.qr(source.uniform(size=(r, u)), mode="complete")[0] if u else np.eye(r)
    gamma = basis[:, :u]
    beta = gamma @ gamma.T @ source.uniform(-signal, signal, (r, p))
    beta[:, [terms.index(check_choice("no_effect", term, terms)) for term in no_effect]] = 0
    variances = np.r_[_variances("omega", omega, u), _variances("omega0", omega0, r - u)]
    factor = source.uniform(-re_scale, re_scale, (q * r, q * r))
    params = np.vstack([np.zeros(r), beta.T])
    random_terms = ["Intercept", *slopes][:q]
    truth = make_truth(
        responses,
        ["Intercept", *terms],
        random_terms,
        params,
        gamma,
        basis * variances @ basis.T,
        factor @ factor.T,
    )

    counts = rng.choice(choices, n)
    frame = visit_frame(counts)
    columns = {name: rng.uniform(-x_scale, x_scale, len(frame)) for name in terms[: p - n_between]}
    columns |= {name: np.repeat(rng.uniform(-x_scale, x_scale, n), counts) for name in terms[p - n_between :]}
    columns |= {name: rng.uniform(-x_scale, x_scale, len(frame)) for name in slopes}
    data = draw_responses(rng, pd.concat([frame, pd.DataFrame(columns)], axis=1), truth, distribution)
    if missing:
        data[responses] = _delete_at_random(rng, data[responses].to_numpy(), missing)
    return data, truth
