"""How well Markov chains mix (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021).

Each function takes draws of shape (chain, draw, P). A parameter gets NaN if it is constant or not
finite, or if there are fewer than four draws. Inside, arrays are (P, chain, draw), so
that sorts and transforms run along memory.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.special import ndtri

from jaxmnp import validation
from jaxmnp.errors import ModelError

Draws = Float[ArrayLike, "chain draw P"]
Chains = Float[np.ndarray, "P chain draw"]
Vector = Float[np.ndarray, " P"]

# A chain is split in two, and each half needs two draws to have a variance.
_LEAST_DRAWS = 4


def rhat(draws: Draws) -> Vector:
    """The rank-normalized split R-hat: the larger of the R-hats for location and for scale."""

    def statistic(chains: Chains) -> Vector:
        halves = _split(chains)
        folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
        return np.fmax(_rhat(_normal_scores(halves)), _rhat(_normal_scores(folded)))

    return _where_defined(statistic, draws)


def ess_bulk(draws: Draws) -> Vector:
    """The effective sample size for the centre of the distribution."""
    return _where_defined(lambda chains: _ess(_normal_scores(_split(chains))), draws)


def ess_tail(draws: Draws) -> Vector:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""

    def statistic(chains: Chains) -> Vector:
        quantiles = np.quantile(chains, [0.05, 0.95], axis=(1, 2), keepdims=True)
        return np.fmin(*(_ess(_split(chains <= q).astype(float)) for q in quantiles))

    return _where_defined(statistic, draws)


def mcse_mean(draws: Draws) -> Vector:
    """The Monte Carlo standard error of the mean."""
    return _where_defined(
        lambda chains: chains.std(axis=(1, 2), ddof=1) / np.sqrt(_ess(_split(chains))), draws
    )


def autocorrelation(draws: Draws, lags: int) -> Float[np.ndarray, "lags+1 P"]:
    """The autocorrelation within chains at lags 0 to `lags`; NaN beyond the chains' length."""
    count = validation.whole_number("lags", lags, 0) + 1

    def statistic(chains: Chains) -> np.ndarray:
        covariance = _autocovariance(chains)[:, :count]
        padded = np.full((count, len(chains)), np.nan)
        padded[: covariance.shape[1]] = covariance.T
        return padded / padded[0]

    return _where_defined(statistic, draws, (count,))


def _where_defined(
    statistic: Callable[[Chains], np.ndarray], draws: Draws, shape: tuple[int, ...] = ()
) -> np.ndarray:
    array = np.asarray(draws, float)
    if array.ndim != 3:
        raise ModelError(f"Give draws of shape (chain, draw, parameter), not {array.shape}.")
    result = np.full((*shape, array.shape[2]), np.nan)
    if len(array) and array.shape[1] >= _LEAST_DRAWS:
        chains = np.ascontiguousarray(array.transpose(2, 0, 1))
        defined = np.isfinite(chains).all(axis=(1, 2)) & (chains != chains[:, :1, :1]).any((1, 2))
        if defined.any():
            # Chains that never move have no variance to divide by; inf or NaN is then the answer.
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                result[..., defined] = statistic(chains[defined])
    return result


def _split(chains: np.ndarray) -> np.ndarray:
    """Each chain as two, so that a trend shows as disagreement. An odd middle draw is dropped."""
    half = chains.shape[2] // 2
    return np.concatenate([chains[..., :half], chains[..., -half:]], axis=1)


def _normal_scores(chains: Chains) -> Chains:
    """The normal quantiles of the ranks among all chains. Ties share their mean rank."""
    pooled = chains.reshape(len(chains), -1)
    size = pooled.shape[1]
    order = np.argsort(pooled)
    rises = np.diff(np.take_along_axis(pooled, order, axis=1)) > 0
    # The first and the last position in each run of ties.
    first = np.arange(size)
    last = np.arange(size)
    if not rises.all():
        starts = np.where(np.insert(rises, 0, True, axis=1), first, 0)
        ends = np.where(np.insert(rises, size - 1, True, axis=1), last, size)
        first = np.maximum.accumulate(starts, axis=1)
        last = np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1]
    # A mean rank is a multiple of a half, so one table serves all parameters.
    table = ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))
    scores = np.empty_like(pooled)
    np.put_along_axis(scores, order, table[first + last], axis=1)
    return scores.reshape(chains.shape)


def _centre(array: np.ndarray) -> np.ndarray:
    """Deviations from the mean along the last axis, which are exactly 0 for a constant."""
    shifted = array - array[..., :1]
    return shifted - shifted.mean(axis=-1, keepdims=True)


def _between(chains: Chains) -> Vector:
    """The variance of the chains' means."""
    return np.square(_centre(chains.mean(axis=2))).sum(axis=1) / (chains.shape[1] - 1)


def _rhat(chains: Chains) -> Vector:
    length = chains.shape[2]
    within = np.square(_centre(chains)).mean(axis=(1, 2)) * length / (length - 1)
    return np.sqrt((length - 1) / length + _between(chains) / within)


def _autocovariance(chains: Chains) -> Float[np.ndarray, "P draw"]:
    """The autocovariance at every lag, averaged over the chains."""
    from scipy import fft

    length = chains.shape[2]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(_centre(chains), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    return fft.irfft(power, padded)[:, :length] / length


def _ess(chains: Chains) -> Vector:
    """The effective sample size, by Geyer's initial monotone sequence."""
    _, count, length = chains.shape
    covariance = _autocovariance(chains)
    within = covariance[:, :1] * length / (length - 1)
    total = covariance[:, 0] + _between(chains)
    rho = 1 - (within - covariance) / total[:, None]
    rho[:, 0] = 1
    end = 2 * max((length - 1) // 2, 1)
    even = rho[:, 0:end:2]
    pairs = even + rho[:, 1:end:2]
    # Sum the pairs before the first that is not positive, or else before the last.
    kept = np.logical_and.accumulate(pairs > 0, axis=1)
    kept[:, -1] = False
    time = 2 * np.sum(np.minimum.accumulate(pairs, axis=1), axis=1, where=kept) - 1
    # The next even lag steadies the estimate for antithetic chains.
    stop = np.arange(len(rho)), kept.sum(axis=1)
    time += np.where(pairs[stop] >= 0, even[stop], np.maximum(even[stop], 0))
    size = count * length
    return np.where(total > 0, size / np.maximum(time, 1 / np.log10(size)), np.nan)
