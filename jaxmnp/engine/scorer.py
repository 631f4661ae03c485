"""The passes that a search makes: log probabilities, scores and the adaptation of the draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from jaxmnp.engine.base import BlockScores
from jaxmnp.engine.block_likelihood import BlockLikelihood
from jaxmnp.engine.pass_steps import Kernel
from jaxmnp.engine.passes import Passes
from jaxmnp.engine.scores import Data, Scores, block_adaptation, block_scores, summary
from jaxmnp.models.specification import Specification
from jaxmnp.models.utility import Values, as_row
from jaxmnp.numerics import devices
from jaxmnp.numerics.qmc import QMCDraws
from jaxmnp.runtime import chunks as chunking
from jaxmnp.runtime.chunks import Chunk
from jaxmnp.runtime.compilation import compiled

T = TypeVar("T")

# NumPy takes this many blocks of a plain logit at a time, which hides the cost of its calls.
_NUMPY_BLOCKS = 128


def _scores_and_products(data: Data, results: BlockScores, _: None) -> tuple[Any, ...]:
    """A stand-in for any summary of the scores, whose arrays are as many and as large."""
    scores = summary(lambda rows, _: rows.scores, True, data, results, None)
    return scores, scores * data.weight.reshape(-1, 1), scores**2


_compiled_summary = compiled(summary, "warm", static=2)


@dataclass(frozen=True)
class Scorer(Passes):
    """A likelihood that gives a search its log probabilities and scores, chunk by chunk.
    Attributes:
        use: How well the scores are compiled; see `compiled`.
        in_numpy: NumPy does the work: on a CPU, for a plain logit or one with latent classes.
        share: The `Kernel.share` of each pass.
        may_skip_gradient: `log_probabilities` then takes half the time, and compilation longer.
    """

    use: str
    in_numpy: bool
    share: float = 1.0
    may_skip_gradient: bool = False

    @classmethod
    def of(cls, likelihood: BlockLikelihood, specification: Specification, use: str) -> "Scorer":
        engine = likelihood.engine
        is_linear = not (specification.random or specification.indices)
        is_logit = engine.conditional.log_sequence is not None and is_linear
        return cls(
            reduction=likelihood.reduction,
            engine=jax.device_put(engine),
            columns=likelihood.columns,
            blocks=likelihood.blocks,
            whole_blocks=len(likelihood.blocks.weight),
            use=use,
            in_numpy=is_logit and devices.on_cpu(),
        )

    @property
    def scores_kernel(self) -> Kernel:
        return Kernel(block_scores, self.use, share=self.share, sums=_scores_and_products)

    @property
    def adaptation_kernel(self) -> Kernel:
        # A tilt must be exact in a far tail, and costs little. A proposal takes many draws.
        use = "cold" if self.use == "warm" else "warm"
        rounds = self.engine.centred
        return Kernel(block_adaptation, use, rounds=rounds, share=self.share)

    def first_block(self) -> "Scorer":
        """A scorer of the first block alone, which is enough to compile with."""
        columns, blocks = jax.tree.map(lambda x: x[:1], (self.columns, self.blocks))
        return replace(self, columns=columns, blocks=blocks)

    def prepare_scores(self, values: Values, points: QMCDraws) -> None:
        """Begin to compile `map` and `log_probabilities`, which share one program."""
        self.prepare(self.scores_kernel, values, self._marked(points, True))

    def _marked(self, points: QMCDraws, for_gradient: bool) -> QMCDraws:
        if not self.may_skip_gradient:
            return points
        return replace(points, for_gradient=np.bool_(for_gradient))

    def adapted(self, values: Values, points: QMCDraws) -> "Scorer":
        """The scorer with the draws' order, tilt and proposals chosen for these values."""
        if not self.engine.adapts:
            return self
        assert self.order is None
        shape = self.blocks.weight.shape
        adaptation: Any = None
        for rows, part in self.run(self.adaptation_kernel, lambda _, new: new, values, points):
            if adaptation is None:
                adaptation = jax.tree.map(lambda x: np.empty(shape + x.shape[2:], x.dtype), part)
            first, last = rows[[0, -1]] // shape[1]
            for whole, new in zip(jax.tree.leaves(adaptation), jax.tree.leaves(part), strict=True):
                whole[first : last + 1] = np.asarray(new)[: last + 1 - first]
        return replace(self, blocks=self.blocks._replace(adaptation=adaptation))

    def log_probabilities(self, values: Values, points: QMCDraws) -> Float[np.ndarray, " rows"]:
        whole = np.zeros(self.blocks.weight.size)
        points = self._marked(points, False)
        for rows, logs in self.run(self.scores_kernel, lambda _, new: new.logs, values, points):
            whole[rows] = np.asarray(logs).ravel()[: len(rows)]
        return whole

    def map(
        self,
        summarize: Callable[[Scores, PyTree], T],
        values: Values,
        points: QMCDraws,
        given: PyTree = None,
    ) -> Iterator[tuple[Int[np.ndarray, " n"], T]]:
        """For each chunk, the numbers of its rows and `summarize(scores, given)`.

        `summarize` must take NumPy's arrays or JAX's, and may get further rows of no weight.
        """
        summed = summary if devices.on_cpu() else _compiled_summary

        def of_chunk(data: Data, results: BlockScores) -> T:
            return summed(summarize, self.engine.spans_rows, data, results, given)

        if self.in_numpy:
            return self._in_numpy(of_chunk, values)
        points = self._marked(points, True)
        return self.run(self.scores_kernel, of_chunk, values, points)

    def _in_numpy(
        self, summarize: Callable[[Data, BlockScores], T], values: Values
    ) -> Iterator[tuple[Int[np.ndarray, " n"], T]]:
        reduced = as_row(self.reduction.values(values))
        slopes = self.reduction.slopes(values.coefficients)

        @np.errstate(all="ignore")  # a trial step may overflow, which its caller finds
        def of_chunk(chunk: Chunk) -> tuple[Int[np.ndarray, " n"], T]:
            data = self.data(chunk)
            blocks = chunk.take(self.blocks, padded=False)
            offset = data.columns.utility(slopes)
            scores = self.engine.logit_scores(reduced, blocks, offset)
            return self.rows(chunk), summarize(data, scores)

        chunks = chunking.cut(len(self.blocks.weight), _NUMPY_BLOCKS)
        return chunking.map_chunks(of_chunk, chunks, compile_first=False)
