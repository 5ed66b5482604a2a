"""Channels: how the SNR moves from block to block, about its mean."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.fading import Law, Rayleigh


class ChannelChain(NamedTuple):
    """The channel is in state b when the last SNR lay between `edges[b-1]` and `edges[b]`."""

    edges: Array
    centres: Array  # an SNR that stands for each state
    weights: Array  # the long-run probability of each state
    cdfs: Sequence[Callable[[Array], Any]]  # of the next SNR, in each state


class Channel(Protocol):
    has_memory: bool
    scale: float  # what the fading law's draws are multiplied by

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Array]:
        """Simulator: the SNR of the block before the first, and the memory for `draw`."""

    def draw(self, rng: np.random.Generator, blocks: int, memory: Array) -> tuple[Array, Array]:
        """Simulator: SNRs of shape (blocks, lanes), and the memory after them."""

    def cdf(self, snr: Array) -> Array:
        """Solver: the long-run CDF of the SNR."""

    def as_chain(self, states: int) -> ChannelChain:
        """Solver: the little of the past that matters, as so many states."""


class Independent:
    """Every block draws its SNR afresh from `law`, times `scale`."""

    has_memory = False

    def __init__(self, law: Law, scale: float) -> None:
        self.law, self.scale = law, scale

    def cdf(self, snr: Array) -> Array:
        with np.errstate(over="ignore"):  # a tiny share needs a huge SNR, and infinity will do
            return self.law.cdf(snr / self.scale)

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Array]:
        return np.zeros(lanes), np.zeros(lanes)

    def draw(self, rng: np.random.Generator, blocks: int, memory: Array) -> tuple[Array, Array]:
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


class Reported(Independent):
    """Independent Rayleigh blocks, each announced by outdated channel state information (CSI).

    The report is mean |r|^2 and the SNR mean |rho r + sqrt(1 - rho^2) w|^2, with r and w standard
    complex normal. Where other channels draw an SNR, this draws three rows: the SNR, its report
    and the next block's report.
    """

    def __init__(self, rho: float, mean: float) -> None:
        super().__init__(Rayleigh(), mean)
        self.rho = rho

    def start(self, rng: np.random.Generator, lanes: int) -> tuple[Array, Array]:
        rows = np.zeros((3, lanes))
        rows[-1] = self.scale * rng.standard_exponential(lanes)
        return rows, rows[-1].copy()

    def draw(self, rng: np.random.Generator, blocks: int, memory: Array) -> tuple[Array, Array]:
        from harq_gym.link.outdated_csi import from_uniforms  # here, so that `Link` needs no numba

        rows = np.empty((blocks, 3, len(memory)))
        from_uniforms.call(rng.random((blocks, 2, len(memory))), memory, self.rho, self.scale, rows)
        return rows, rows[-1, -1].copy()

    def density(self, amplitude: Array, reported: Array) -> Array:
        """Rice's, of the gain's amplitude given |r|."""
        from scipy.special import i0e

        variance, centre = (1 - self.rho**2) / 2, self.rho * reported
        bell = np.exp(-((amplitude - centre) ** 2) / (2 * variance))
        return amplitude / variance * bell * i0e(amplitude * centre / variance)


def _complex_normal(rng: np.random.Generator, blocks: int, lanes: int) -> Array:
    return np.sqrt(0.5) * rng.standard_normal((blocks, 2 * lanes)).view(np.complex128)
