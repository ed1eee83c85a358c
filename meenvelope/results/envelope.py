"""The results of a fit."""

import os
from typing import TYPE_CHECKING, Any

from meenvelope.report.summary import Summary
from meenvelope.report.tables import coefficient_sections, number_section, selection_section
from meenvelope.results import describe, storage
from meenvelope.results.options import check_fraction
from meenvelope.results.plotting import Plots

if TYPE_CHECKING:
    from meenvelope.comparison import MixedLMComparison


class EnvelopeResults(Plots):
    """A fitted envelope model, made by ``MixedEnvelope.fit`` and ``ResponseEnvelope.fit``.

    Standard errors are computed on first use and then kept. The results never change: every attribute
    hands out its own copy.
    """

    def __repr__(self) -> str:
        return f"<EnvelopeResults: u = {self.u} of {self._r}, llf = {self.llf:.3f}, {self.nobs:,} rows>"

    def summary(self, alpha: float = 0.05, title: str | None = None) -> Summary:
        """Return the printable summary.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        title : str, optional
            Replaces the default title.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and has ``as_latex`` and ``as_csv``.
        """
        analysis, u = self._analysis, self._u
        alpha = check_fraction("alpha", alpha)
        selection, frame = self.selection, self.summary_frame(alpha)
        criterion = analysis.options.u if u == analysis.chosen else u
        sections = [
            *coefficient_sections(frame, alpha),
            selection_section(selection, u, criterion, describe.lr_sentence(analysis, u, selection)),
            number_section("Variance components (std. dev.)", describe.variance_components(analysis, u)),
        ]
        name = "Mixed Effects Envelope" if analysis.study.is_mixed else "Response Envelope"
        return Summary(
            f"{name} Results" if title is None else title,
            describe.facts(analysis, u, self._cov_type, self._correction, self.aic, self.bic),
            sections,
            describe.notes(analysis, u, self._cov_type, self._correction, selection, frame["df"]),
        )

    def compare_mixedlm(self, **fit_kwargs: Any) -> "MixedLMComparison":
        """Set the estimates beside those of statsmodels' MixedLM and of the standard multivariate model.

        MixedLM is fitted to each response on the same rows and columns, by ML or REML as this fit was.

        Parameters
        ----------
        **fit_kwargs
            Passed to ``MixedLM.fit``, such as ``method="powell"``.

        Returns
        -------
        meenvelope.comparison.MixedLMComparison
        """
        from meenvelope.comparison.mixedlm import compare_mixedlm

        return compare_mixedlm(self, fit_kwargs)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that `meenvelope.load` reads, in this and every later release.

        The file holds the rows and columns that the model uses, and any bootstrap already computed. It
        replaces an existing file only once it is complete.

        Parameters
        ----------
        path : str or path-like
        """
        storage.write(path, self._analysis, self._u, self._cov_type, self._correction)


def load(path: str | os.PathLike[str]) -> EnvelopeResults:
    """Read results written by ``EnvelopeResults.save``.

    The formula in the file runs as Python, so load only files that you trust.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    EnvelopeResults
    """
    return EnvelopeResults(*storage.read(path))
