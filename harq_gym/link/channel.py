"""Channels: how the SNR moves from block to block, about its mean. All SNRs here are linear.

Independent    Every block draws its SNR afresh.
GaussMarkov    Each block's complex gain is correlated with the last one's.
Jakes          The gain of a moving receiver. It has a file of its own, `jakes`.
Recorded       A user's log gives each block's SNR.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple, Protocol

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.fading import Law, Measured, Rayleigh
from harq_gym.link.mean_snr import Trace

#: With reports, three rows are drawn for each block: its SNR, its report and the next one's report.
SNR, REPORT, NEXT_REPORT = range(3)


class ChannelChain(NamedTuple):
    """The channel is in state b when the last SNR lay between `edges[b-1]` and `edges[b]`."""

    edges: Array
    centres: Array  # an SNR that stands for each state
    weights: Array  # the long-run probability of each state
    cdfs: Sequence[Callable[[Array], Any]]  # of the next SNR, in each state


class Channel(Protocol):
    """What a channel must offer. Under link adaptation the solver only samples it, by `draw`."""

    has_memory: bool
    scale: float  # what the fading law's draws are multiplied by

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        """Simulator: the SNR of the block before the first, and the memory for `draw`."""

    def draw(self, rng: np.random.Generator, blocks: int, memory: Any) -> tuple[Array, Any]:
        """Simulator: SNRs of shape (blocks, lanes), and the memory after them."""

    def cdf(self, snr: Array) -> Array:
        """Solver: the long-run CDF of the SNR."""

    def as_chain(self, states: int) -> ChannelChain:
        """Solver, at a fixed rate: the channel as a Markov chain with so many states."""


class Independent:
    """Every block draws its SNR afresh from `law`, times `scale`."""

    has_memory = False

    def __init__(self, law: Law, scale: float) -> None:
        self.law = law
        self.scale = scale

    def cdf(self, snr: Array) -> Array:
        with np.errstate(over="ignore"):  # a tiny share needs a huge SNR, and infinity will do
            return self.law.cdf(snr / self.scale)

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        return np.zeros(lanes), np.zeros(lanes)

    def draw(self, rng: np.random.Generator, blocks: int, memory: Any) -> tuple[Array, Any]:
        snr = self.law.rvs((blocks, len(memory)), rng)
        snr *= self.scale
        return snr, memory

    def as_chain(self, states: int) -> ChannelChain:
        return ChannelChain(np.empty(0), np.zeros(1), np.ones(1), [self.cdf])


class GaussMarkov(Independent):
    """Rayleigh fading whose complex gain follows g' = rho g + sqrt(1 - rho^2) w."""

    has_memory = True

    def __init__(self, rho: float, mean: float) -> None:
        super().__init__(Rayleigh(), mean)
        self.rho = rho

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Array]:
        gain = _complex_normal(rng, 1, lanes)[0]
        return self.scale * np.abs(gain) ** 2, gain

    def draw(self, rng: np.random.Generator, blocks: int, memory: Array) -> tuple[Array, Array]:
        from scipy.signal import lfilter

        noise = _complex_normal(rng, blocks, len(memory))
        innovation = [np.sqrt(1 - self.rho**2)]
        gain, _ = lfilter(innovation, [1, -self.rho], noise, axis=0, zi=self.rho * memory[None])
        return np.ascontiguousarray(self.scale * np.abs(gain) ** 2), gain[-1]

    def as_chain(self, states: int) -> ChannelChain:
        from scipy import special

        # Near the spacing that quantises a Rayleigh amplitude with the least squared error.
        edges = 2 * special.gammaincinv(2 / 3, np.arange(1, states) / states)
        bounds = np.concatenate([[0], self.law.cdf(edges), [1]])
        nodes, weights = np.polynomial.legendre.leggauss(4)
        last = -np.log1p(-(bounds[:-1, None] + np.diff(bounds)[:, None] * (nodes + 1) / 2))

        # Given the last power, the next is noncentral chi-square. Average that over each state.
        power = np.concatenate([[0], np.geomspace(1e-7, 40, 2048)])
        variance = (1 - self.rho**2) / 2
        given_last = special.chndtr(power / variance, 2, self.rho**2 * last[..., None] / variance)
        table = np.maximum.accumulate(np.minimum(weights / 2 @ given_last, 1), axis=1)
        return ChannelChain(
            edges=self.scale * edges,
            centres=self.scale * last @ weights / 2,
            weights=np.diff(bounds),
            cdfs=[partial(np.interp, xp=self.scale * power, fp=row, right=1.0) for row in table],
        )


class Recorded(Independent):
    """A log of SNRs, played as it is: each row is one block's SNR, with no further fading.

    The memory of a lane is its place in the log. After the last row the log begins again.
    """

    has_memory = True

    def __init__(self, trace: Trace) -> None:
        super().__init__(Measured(*trace.distribution), 1.0)
        self.trace = trace
        self._to_deal: Iterator[int] | None = None

    def dealing(self, places: Array) -> "Recorded":
        """Return a copy that deals out `places` to its lanes, in the order in which they start.

        A scorer can so spread single environments over the log. They would all begin at its top.
        """
        dealer = copy(self)
        dealer._to_deal = cycle(places.tolist())
        return dealer

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Array]:
        if self._to_deal is None:
            places = self.trace.first_places(lanes, [rng])
        else:
            places = np.fromiter(self._to_deal, np.int64, lanes)
        return self.past(rng, 1, places)[0][0], places

    def draw(self, rng: np.random.Generator, blocks: int, memory: Array) -> tuple[Array, Array]:
        places = memory + np.arange(blocks)[:, None]
        return 10 ** (self.trace.at(places) / 10), memory + blocks

    def past(self, rng: np.random.Generator, blocks: int, memory: Array) -> tuple[Array, Array]:
        """Return the SNRs of the rows before the lanes' places, and those places unchanged.

        Nothing is known of the time before the first row, so its SNR is 0. The end of the log
        must not stand in for it, or the first reports would tell of the future.
        """
        snr, _ = self.draw(rng, blocks, memory - blocks)
        is_logged = memory + np.arange(-blocks, 0)[:, None] >= 0
        return snr * is_logged, memory


def _complex_normal(rng: np.random.Generator, blocks: int, lanes: int) -> Array:
    return np.sqrt(0.5) * rng.standard_normal((blocks, 2 * lanes)).view(np.complex128)
