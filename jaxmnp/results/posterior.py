"""The result of a Gibbs sampler."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from types import MappingProxyType
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmnp import validation
from jaxmnp.data import ChoiceData
from jaxmnp.errors import ModelError
from jaxmnp.models.priors.base import Prior
from jaxmnp.postestimation import forecast, individual, mcmc_diagnostics
from jaxmnp.postestimation.fitted import PosteriorSample
from jaxmnp.results import arviz_export
from jaxmnp.results.formats.report import Summary
from jaxmnp.results.result import Field, Result
from jaxmnp.results.summary import summarize_posterior
from jaxmnp.simulators.base import ProbabilityMethod

T = TypeVar("T")


class _SampleField(Field[T]):
    """An attribute of a posterior that is kept in a `PosteriorSample`."""

    def __set__(self, result: Result, value: T) -> None:
        sample = replace(self.holder(result), **{self.name: value})
        result._fitted = replace(result._fitted, posterior=sample)

    def holder(self, result: Result) -> Any:
        return result._fitted.posterior


class Posterior(Result):
    """Draws from a posterior, on the identified scale. `fit` makes one for `Gibbs`.

    `params` are posterior means and `bse` standard deviations. `llf`, and so `aic` and `bic`, are
    taken at the means. `iterations` counts all the sweeps of each chain, and `simulation_shift` is
    the largest Monte Carlo error of a mean, in standard deviations.

    A posterior has all that a `Result` has. Shares, elasticities and the other measures are
    posterior means, with credible intervals.

    Example:
        >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
        >>> value_of_waiting = posterior.draws["wait"] / posterior.draws["gcost"]
        >>> value_of_waiting.shape  # chains by draws
        (4, 1000)
        >>> posterior.diagnostics.columns.tolist()
        ['rhat', 'ess_bulk', 'ess_tail', 'mcse']

    References:
        Vehtari et al. (2021) for the diagnostics.
    """

    prior = _SampleField[Prior]("The prior that was used.")
    warmup = _SampleField[int]("The sweeps that each chain dropped at first.")
    thin = _SampleField[int]("The sweeps to each kept draw.")
    divergences = _SampleField[int | None](
        "The Hamiltonian trajectories that diverged after the warmup, in all chains. None if the "
        "sampler has no such steps, or if an older file did not record the count."
    )

    # Runs the chains on for a number of further draws. A posterior from a file has none.
    _resume: Callable[[int, bool | None], "Posterior"] | None = None

    def __init__(
        self,
        posterior: PosteriorSample,
        resume: Callable[[int, bool | None], "Posterior"],
        **result: Any,
    ) -> None:
        posterior.chains.flags.writeable = False
        draws = posterior.pooled
        means = np.where(result["fixed"], draws[0], draws.mean(axis=0))
        covariance = (draws - means).T @ (draws - means) / max(1, len(draws) - 1)
        super().__init__(params=means, covariance=covariance, posterior=posterior, **result)
        self._resume = resume

    @property
    def _sample(self) -> PosteriorSample:
        assert self._fitted.posterior is not None
        return self._fitted.posterior

    @property
    def draws(self) -> Mapping[str, Float[np.ndarray, "chain draw"]]:
        """The kept draws of each parameter."""
        columns = np.moveaxis(self._sample.chains, 2, 0)
        return MappingProxyType(dict(zip(self._fitted.specification.names, columns, strict=True)))

    @property
    def covariance_draws(self) -> Float[np.ndarray, "chain draw D D"]:
        """The kept draws of `error_covariance`."""
        matrices = np.array([self._fitted.specification.covariance(x) for x in self._sample.pooled])
        return matrices.reshape(*self._sample.chains.shape[:2], *matrices.shape[1:])

    @property
    def pvalues(self) -> pd.Series:
        """Twice the posterior probability of the less likely sign; NaN for a fixed parameter."""
        positive = (self._sample.pooled > 0).mean(axis=0)
        pvalues = 2 * np.minimum(positive, 1 - positive)
        return self._fitted.named(np.where(self._fitted.fixed, np.nan, pvalues))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Equal-tailed credible intervals.

        Args:
            alpha: Intervals have level 1 - alpha.

        Returns:
            A row for each parameter, with the lower end in column 0 and the upper one in 1.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> lower, upper = posterior.conf_int().loc["wait"]
            >>> print(lower < fit.params["wait"] < upper < 0)
            True
        """
        tail = validation.level(alpha) / 2
        ends = np.quantile(self._sample.pooled, [tail, 1 - tail], axis=0)
        return pd.DataFrame(ends.T, index=self._fitted.specification.names)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        chains = self._sample.chains
        columns = {
            "rhat": mcmc_diagnostics.rhat(chains),
            "ess_bulk": mcmc_diagnostics.ess_bulk(chains),
            "ess_tail": mcmc_diagnostics.ess_tail(chains),
            "mcse": mcmc_diagnostics.mcse_mean(chains),
        }
        return pd.DataFrame(columns, index=self._fitted.specification.names)

    @property
    def diagnostics(self) -> pd.DataFrame:
        """Rank-normalized `rhat`, `ess_bulk` and `ess_tail`, and the `mcse` of each mean."""
        return self._diagnostics.copy()

    def autocorrelation(self, lags: int = 50) -> pd.DataFrame:
        """The autocorrelation of each parameter's kept draws.

        Args:
            lags: The longest lag, in kept draws.

        Returns:
            A frame of lags, from 0, by parameters.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> posterior.autocorrelation(lags=10).shape
            (11, 5)
        """
        chains = self._sample.chains
        lags = validation.whole_number("lags", lags, 0, chains.shape[1] - 1)
        table = mcmc_diagnostics.autocorrelation(chains, lags)
        return pd.DataFrame(table, columns=self._fitted.specification.names).rename_axis("lag")

    def person_coefficients(
        self, data: ChoiceData | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Each person's own coefficients and effects, with the parameters' uncertainty included.

        Without a panel, each case is a person. Only some of the draws are used if all would take
        over 128 MB.

        Args:
            data: People and their choices. By default the data of the fit, whose coefficients the
                chains drew. For other data the coefficients are taken at the posterior means.
            alpha: Intervals have level 1 - alpha.

        Returns:
            A frame by person and name, with the posterior mean as `estimate`, the standard
            deviation as `bse`, and the `lower` and `upper` ends of an interval.

        Example:
            >>> tastes = jm.RandomCoefficients({"wait": "negative lognormal"})
            >>> posterior = jm.fit(jm.Logit("gcost + wait", random=[tastes]), data, jm.Gibbs())
            >>> posterior.person_coefficients().shape
            (210, 4)
        """
        if data is not None or self._sample.people is None:
            return super().person_coefficients(data, alpha=alpha)
        return individual.sampled_person_coefficients(self._sample, alpha)

    def predict(
        self,
        data: ChoiceData | None = None,
        *,
        simulator: ProbabilityMethod | None = None,
        seed: int = 0,
        draws: int = 128,
        given: ChoiceData | None = None,
    ) -> pd.DataFrame:
        """Posterior predictive probabilities: their mean over draws of the parameters.

        Args:
            data: By default the data of the fit. Other data need no choices.
            simulator: By default `GHK` or `LogitKernel`, with at least 32 draws for each of the
                posterior's.
            seed: The same seed gives the same draws.
            draws: The number of the posterior's draws, evenly spaced, to average over.
            given: People's past choices, on which to condition their tastes. If these are the fit's
                own data, the mean is over all the tastes that the chains drew for each person.

        Returns:
            A frame with a row for each case, and a column for each alternative.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> posterior.predict(draws=64).shape
            (210, 4)
        """
        rows = self._fitted.predictive_rows(validation.whole_number("draws", draws))
        return forecast.predict(self._fitted, rows, data, simulator, seed, given)

    def extend(self, draws: int | None = None, *, progress: bool | None = None) -> "Posterior":
        """Run the chains on from where they stopped, just as in one longer run.

        Args:
            draws: The number of further draws to keep from each chain. By default as many again.
            progress: Whether to show progress on standard error. By default only long runs do.

        Returns:
            A new `Posterior`, with the old draws and the new.

        Raises:
            ModelError: If the posterior was loaded from a file.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> posterior.extend(500).draws["wait"].shape
            (4, 1500)
        """
        if draws is None:
            draws = self._sample.chains.shape[1]
        draws = validation.whole_number("draws", draws)
        self._fitted.refuse_calibrated("extend()")
        if self._resume is None:
            raise ModelError(
                "A saved posterior has its draws, but not its chains' latent utilities, so it "
                "cannot be extended. Fit again with more draws."
            )
        return self._resume(draws, progress)

    def loo(self) -> Any:
        """Leave-one-out cross-validation by Pareto-smoothed importance sampling, through ArviZ.

        What is left out is a decision maker: a case, or in a panel with random terms a person.
        There is a warning if some Pareto k is too large for the result to be trusted.

        Returns:
            ArviZ's `ELPDData`, with each decision maker's `pareto_k`.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> posterior.loo().pareto_k.shape
            (210,)

        References:
            Vehtari, Gelman and Gabry (2017).
        """
        return arviz_export.loo(self._fitted)

    def to_arviz(self, *, log_likelihood: bool = True) -> Any:
        """The draws for ArviZ, which the extra `arviz` installs.

        ArviZ allows no "/" in a name, nor the names "chain" and "draw", so those get a "_".

        Args:
            log_likelihood: Include each decision maker's log-likelihood at each draw. That takes
                one quick pass over the data for each draw.

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> posterior.to_arviz().posterior["wait"].shape
            (4, 1000)
        """
        return arviz_export.to_arviz(
            self._fitted, validation.flag("log_likelihood", log_likelihood)
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table of the posterior, with its diagnostics.

        Args:
            alpha: Intervals have level 1 - alpha.

        Returns:
            A string, which Jupyter shows as HTML. It has the formats of `Result.summary`.

        Example:
            >>> posterior = jm.fit(jm.Logit("gcost + wait"), data, jm.Gibbs(draws=1000))
            >>> markdown = posterior.summary().as_markdown()
            >>> "gcost" in markdown
            True
        """
        return summarize_posterior(self._fitted, self.conf_int(alpha), self._diagnostics, alpha)
