"""A model's coefficients as a statistic.

With s the derivative of the score in a row's weight and J the information, their influence is
J⁻¹ s, which gives the sandwich variance (Binder 1983). Over replicates, the model is fitted again.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pydesign._arrays import Bools, Floats, Ints
from pydesign._errors import SurveyError, warn
from pydesign._progress import ProgressBar
from pydesign.models._newton import Fit, FitFailed, Likelihood, maximise, solve, unit_scale
from pydesign.results._statistic import Statistic
from pydesign.variance._influence import Grouping, Influence, InfluenceColumns
from pydesign.variance._replicate_weights import ReplicateWeights
from pydesign.variance._tables import dense

_CELLS_AT_ONCE = 2**23


def is_singular(information: Floats) -> bool:
    scale = unit_scale(information)
    return bool(np.abs(np.linalg.eigvalsh(information * scale * scale[:, None])).min() < 1e-14)


class _Fitted(NamedTuple):
    """The coefficients of the conditioned columns, as the variance engine takes them."""

    of: Coefficients

    @property
    def size(self) -> int:
        return len(self.of.fit.coefficients)

    def influence(self) -> Influence:
        return self.of.influence_along(np.eye(self.size), self.of.domains.rows)

    def deviations(self, replicates: ReplicateWeights, span: slice) -> Floats:
        return self.of.refits(replicates)[span] - self.of.fit.coefficients


@dataclass(eq=False)
class Coefficients(Statistic):
    likelihood: Likelihood
    fit: Fit
    basis: Floats  # these coefficients × those that were fitted
    known: Bools  # not collinear, nor compared with a level that has no row
    infinite: Bools  # under separation

    def _shown(self, fitted: Floats) -> Floats:
        return np.where(self.known, fitted @ self.basis.T, np.nan)

    @cached_property
    def estimate(self) -> Floats:
        return self._shown(self.fit.coefficients)

    def refit(self, weights: Floats) -> Fit | None:
        """None if these weights leave a coefficient undetermined, or the fit fails."""
        with suppress(FitFailed):
            fit = maximise(self.likelihood, weights, self.fit.coefficients)
            if fit.drift is not None or not is_singular(fit.information):
                return fit
        return None

    def refitted(self, weights: Floats) -> Floats:
        fit = self.refit(weights)
        return np.full(len(self.fit.coefficients), np.nan) if fit is None else fit.coefficients

    def evaluate(self, weights: Floats) -> Floats:
        return self._shown(self.refitted(weights))

    @cached_property
    def inverse_information(self) -> Floats:
        return solve(self.fit.information, np.eye(len(self.fit.information)))

    def influence_along(self, directions: Floats, rows: Ints | None) -> Influence:
        """That of `directions` @ the fitted coefficients."""
        jacobian = self.inverse_information @ directions.T
        with np.errstate(all="ignore"):
            scores = self.likelihood.scores(self.fit.coefficients, self.domains.weights, rows)
        if scores.jacobian is not None:
            jacobian = scores.jacobian @ jacobian
        return Influence(scores.columns, np.ones(len(directions)), jacobian)

    def influence(self) -> Influence:
        return self.influence_along(self.basis, self.domains.rows)

    def _refit_the_rest(self, found: Floats, weights: Floats) -> int:
        """Fill the rows of `found` that are NaN, one by one. Returns how many are separated."""
        left, separated = np.flatnonzero(np.isnan(found[:, 0])), 0
        with ProgressBar("Refitting the model", len(left)) as bar:
            for place in bar.over(left):
                if (fit := self.refit(np.ascontiguousarray(weights[:, place]))) is not None:
                    found[place] = fit.coefficients
                    separated += fit.drift is not None
        return separated

    def _refit_all(self, replicates: ReplicateWeights) -> Floats:
        found, separated = [], 0
        with replicates.in_spans(len(self.domains)) as spans:
            for span in spans:
                weights = replicates.weights(self.domains.rows, span)
                with np.errstate(all="ignore"):
                    found.append(self.likelihood.refit_together(self.fit, weights))
                separated += self._refit_the_rest(found[-1], weights)
        if separated and self.fit.drift is None:
            warn(
                f"In {separated:,} of {replicates.count:,} replicates a term separates the "
                "responses, so some standard errors are far too large. Join rare categories, or "
                "use replicates that keep every row, such as Fay's."
            )
        return np.vstack(found)

    @cached_property
    def _refits(self) -> Floats:
        assert self.domains.basis.record.replicates is not None
        return self._refit_all(self.domains.basis.record.replicates)

    def refits(self, replicates: ReplicateWeights) -> Floats:
        """The fitted coefficients in each replicate."""
        is_own = replicates is self.domains.basis.record.replicates
        return self._refits if is_own else self._refit_all(replicates)

    def redo(self, replicates: ReplicateWeights) -> Floats:
        return self._shown(self.refits(replicates) - self.fit.coefficients)

    @cached_property
    def fitted_covariance(self) -> Floats:
        """Sums of these lose no digits, as those of a year's and its square's coefficients do."""
        return self.domains.basis.variance_estimator.covariance(_Fitted(self))

    def noise_along(self, directions: Floats) -> Floats:
        """The largest standard error that rounding, or an unfinished last step, could give."""
        beta, information, size, _ = self.fit
        spread = self.likelihood.accuracy * np.sqrt(size) + 1e-14 * np.sqrt(
            abs(beta @ information @ beta)
        )
        own = np.einsum("ij,ij->i", directions @ self.inverse_information, directions)
        return spread * np.sqrt(np.abs(own) / len(self.domains))

    def noise(self) -> Floats:
        return self.noise_along(self.basis)

    def cleaned(self, variances: Floats) -> Floats:
        variances = np.where(np.sqrt(np.abs(variances)) <= self.noise(), 0.0, variances)
        return np.where(np.isnan(self.values) | self.infinite, np.nan, variances)

    @cached_property
    def variances(self) -> Floats:
        return self.cleaned(self.domains.basis.variance_estimator.variances(self))


def find_variances_together(models: Sequence[Coefficients]) -> None:
    """One pass over the design for many domains' models, in place of one for each."""
    from scipy.sparse import block_diag, csr_array

    basis = models[0].domains.basis
    if basis.record.replicates is not None:
        return
    small = [each for each in models if len(each.domains) * each.size <= _CELLS_AT_ONCE // 4]
    batch = np.cumsum([len(each.domains) * each.size for each in small]) // _CELLS_AT_ONCE
    for number in np.unique(batch):
        some = [each for each, own in zip(small, batch, strict=True) if own == number]
        table = csr_array(block_diag([_influence_by_row(each) for each in some], format="csr"))
        rows = np.concatenate([np.asarray(each.domains.rows) for each in some])
        columns = InfluenceColumns(np.ones(len(rows)), rows, x=table)
        with suppress(SurveyError):  # it is raised again when the errors are read
            found = basis.linearisation.variances(Influence([columns], np.ones(table.shape[1])))
            ends = np.cumsum([each.size for each in some])
            for each, variances in zip(some, np.split(found, ends[:-1]), strict=True):
                vars(each)["variances"] = each.cleaned(variances)


def _influence_by_row(model: Coefficients) -> Floats:
    influence = model.influence_along(model.basis, None)
    return dense(influence.unscaled_totals(Grouping(None, len(model.domains))))
