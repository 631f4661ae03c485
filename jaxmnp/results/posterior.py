"""The result of a Gibbs sampler."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.data import ChoiceData
from jaxmnp.errors import warn_of
from jaxmnp.models.priors.covariance import Prior
from jaxmnp.postestimation import forecast
from jaxmnp.postestimation import individual as tastes
from jaxmnp.postestimation import mcmc_diagnostics as mixing
from jaxmnp.postestimation.uncertainty import Sample
from jaxmnp.results.report import Summary, Table
from jaxmnp.results.result import Result
from jaxmnp.results.summary import number, summarize
from jaxmnp.simulators.base import ProbabilityMethod

# A costly function is first taken at so many draws, or at the second number for each parameter.
_FIRST_DRAWS, _DRAWS_EACH = 400, 10


class Posterior(Result):
    """Draws from a posterior, on the identified scale. `fit` makes one for `Gibbs`.

    `params` are posterior means and `bse` standard deviations. `llf`, and so `aic` and `bic`, are
    taken at the means.

    Attributes:
        prior: The prior that was used.
        warmup, thin: The sweeps that each chain dropped at first, and those to each kept draw.
        iterations: All the sweeps of each chain.
        simulation_shift: The largest Monte Carlo error of a mean, in standard deviations.
    """

    def __init__(
        self,
        *,
        sample: Float[np.ndarray, "chain draw P"],
        prior: Prior,
        warmup: int,
        thin: int,
        people: "PersonDraws | None",
        resume: Callable[[int, bool | None], "Posterior"],
        **result: Any,
    ) -> None:
        flat = sample.reshape(-1, sample.shape[2])
        means = np.where(result["fixed"], flat[0], flat.mean(axis=0))
        covariance = (flat - means).T @ (flat - means) / max(1, len(flat) - 1)
        super().__init__(params=means, covariance=covariance, **result)
        sample.flags.writeable = False
        self.prior, self.warmup, self.thin = prior, warmup, thin
        self._sample, self._flat, self._people, self._resume = sample, flat, people, resume

    @property
    def draws(self) -> Mapping[str, Float[np.ndarray, "chain draw"]]:
        """The kept draws of each parameter."""
        columns = np.moveaxis(self._sample, 2, 0)
        return MappingProxyType(dict(zip(self._specification.names, columns, strict=True)))

    @property
    def covariance_draws(self) -> Float[np.ndarray, "chain draw D D"]:
        """Those of `error_covariance`."""
        matrices = np.array([self._specification.covariance(vector) for vector in self._flat])
        return matrices.reshape(*self._sample.shape[:2], *matrices.shape[1:])

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior probability of the less likely sign; NaN for a fixed parameter."""
        positive = (self._flat > 0).mean(axis=0)
        return self._series(np.where(self._fixed, np.nan, 2 * np.minimum(positive, 1 - positive)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals, with lower ends in column 0 and upper ones in 1."""
        tail = validation.level(alpha) / 2
        ends = np.quantile(self._flat, [tail, 1 - tail], axis=0)
        return pd.DataFrame(ends.T, index=self._specification.names)

    @cached_property
    def _mixing(self) -> pd.DataFrame:
        functions = {
            "rhat": mixing.rhat,
            "ess_bulk": mixing.ess_bulk,
            "ess_tail": mixing.ess_tail,
            "mcse": mixing.mcse_mean,
        }
        return pd.DataFrame({name: self._series(f(self._sample)) for name, f in functions.items()})

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Rank-normalized `rhat`, `ess_bulk` and `ess_tail`, and the `mcse` of each mean."""
        return self._mixing.copy()

    def autocorrelation(self, lags: int = 50) -> pd.DataFrame:
        """Of each parameter's kept draws, by lag from 0."""
        lags = validation.whole_number("lags", lags, 0, self._sample.shape[1] - 1)
        table = mixing.autocorrelation(self._sample, lags)
        return pd.DataFrame(table, columns=self._specification.names).rename_axis("lag")

    def person_coefficients(
        self, data: ChoiceData | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each person's own coefficients and effects, by person and name.

        The columns are the posterior mean (`estimate`), the standard deviation (`bse`), and the
        `lower` and `upper` ends of an interval. Without a panel, each case is a person. For
        other `data` they are taken at the posterior means.
        """
        if data is not None or self._people is None:
            return super().person_coefficients(data, alpha=alpha)
        index, draws = self._people
        if len(draws) < min(len(self._flat), tastes.EFFECTIVE_DRAWS):
            message = (
                f"To save memory, people's effects were kept at only {len(draws):,} sweeps, so "
                f"these are uncertain by {len(draws) ** -0.5:.0%} of a standard deviation or more. "
                "person_coefficients(fit.data) has no such noise, but is taken at the means."
            )
            warn_of([message])
        tail = validation.level(alpha) / 2
        lower, upper = np.quantile(draws, [tail, 1 - tail], axis=0)
        mean, sd = draws.mean(axis=0, dtype=float), draws.std(axis=0, dtype=float)
        return pd.DataFrame(dict(estimate=mean, bse=sd, lower=lower, upper=upper), index)

    def predict(
        self,
        data: ChoiceData | None = None,
        *,
        simulator: ProbabilityMethod | None = None,
        seed: int = 0,
        draws: int = 128,
        given: ChoiceData | None = None,
    ) -> pd.DataFrame:
        """Posterior predictive probabilities: their mean over evenly spaced `draws` of the sample.

        Args:
            data: By default the data of the fit. Other data need no choices.
            simulator: By default `GHK`, with at least 32 draws for each of those.
            given: People's past choices, on which to condition their tastes.
        """
        rows = self._predictive(validation.whole_number("draws", draws))
        return forecast.predict(self, rows, data, simulator, seed, given)

    def _spreads(self, costly: bool = True) -> Iterator[Sample]:
        count = max(_FIRST_DRAWS, _DRAWS_EACH * self.df_model) if costly else len(self._flat)
        while True:
            yield Sample(np.vstack([self._params, self._predictive(count)]), self._flat)
            count *= 4

    def _predictive(self, most: int) -> Float[np.ndarray, "S P"]:
        count = min(most, len(self._flat))
        return self._flat[((np.arange(count) + 0.5) * len(self._flat) / count).astype(int)]

    def extend(self, draws: int | None = None, *, progress: bool | None = None) -> "Posterior":
        """A posterior with so many more draws in each chain; by default, twice as many in all.

        The chains go on from where they stopped, just as in one longer run.
        """
        more = self._sample.shape[1] if draws is None else validation.whole_number("draws", draws)
        return self._resume(more, progress)

    def to_arviz(self) -> Any:
        """The draws as ArviZ's `InferenceData`, or from ArviZ 1.0 its `DataTree`.

        ArviZ allows no "/" in a name, nor the names "chain" and "draw", so those get a "_".
        """
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
            try:
                import arviz
            except ImportError:
                raise ImportError("to_arviz() needs ArviZ: pip install arviz") from None
        posterior = {
            name.replace("/", "_") + "_" * (name in ("chain", "draw")): values.copy()
            for name, values in self.draws.items()
        }
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior)
        return arviz.from_dict({"posterior": posterior})

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of the posterior: a string, which Jupyter shows as HTML."""
        ends = (f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]")
        table = pd.concat([self.params, self.bse, self.conf_int(alpha), self._mixing], axis=1)
        rows = [
            (name, number(row[0]), "fixed", *[""] * 5)
            if fixed
            else (name, *map(number, row[:4]), f"{row[4]:.3f}", *(f"{n:,.0f}" for n in row[5:7]))
            for name, row, fixed in zip(table.index, table.to_numpy(), self._fixed, strict=True)
        ]
        chains, draws, _ = self._sample.shape
        thinned = f", one in {self.thin:,} sweeps" * (self.thin > 1)
        facts = [
            ("Method", self._details.method),
            ("Prior", self.prior._describe(len(self._specification.alternatives))),
            ("Chains", f"{chains} of {draws:,} draws{thinned}, after {self.warmup:,} of warmup"),
            ("Converged", "yes" if self.converged else "NO: see the warnings"),
            ("Monte Carlo error", f"at most {self.simulation_shift:.2g} std. deviations in a mean"),
            ("Log-likelihood", f"{self.llf:.2f} at the means (equal shares: {self.llnull:.2f})"),
        ]
        header = ("", "mean", "std. dev.", *ends, "R-hat", "bulk ESS", "tail ESS")
        return summarize(self, Table("", header, rows), facts)


# By person and name, and their draws in rows.
PersonDraws = tuple[pd.MultiIndex, Float[np.ndarray, "draw rows"]]
