"""Reports: the channel state information (CSI) that the transmitter holds before each block.

A report is an SNR, as a linear power ratio. The link's `report` part makes it from the channel:

    Report      The SNR of the block itself. Subclass it to add an error of your own.
    Delayed     The SNR of an earlier block, on a channel with memory.
    Outdated    An SNR that is correlated with the block's own, where blocks are independent.
                This is the default, with rho = `csi_correlation`. It draws the SNR as well.

The environment then adds the episode's bias, and rounds the report down to a channel quality
indicator (see `cqi`), if the link's arguments ask for those.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.link.channel import NEXT_REPORT, REPORT, SNR, Channel

LOWEST_REPORT = 1e-4  # -40 dB, which also stands for "out of range" and for "no report yet"
# The past is drawn in whole runs of this length, so that a seed gives one channel at any delay.
_PAST_RUN = 64


class Report:
    """What the transmitter is told of the channel. As it stands, it is told each block's own SNR.

    For a report with an error, write a subclass with its own `measure`, and hand it to
    `Link.with_parts`. To make it late as well, set `delay` and `period`. The report held before
    block t is then the measurement of block floor((t - delay) / period) x period.

    Attributes:
        delay: The blocks from a measurement until the transmitter can use it.
        period: The blocks from one measurement to the next.

    Example:
        >>> class Noisy(harq_gym.Report):
        ...     def measure(self, snr, rng):
        ...         return snr * 10 ** (rng.normal(0, 2, snr.shape) / 10)  # 2 dB of noise
        >>> link = harq_gym.Link(rates=[1, 2, 3, 4, 5, 6]).with_parts(report=Noisy())
        >>> print(f"{harq_gym.simulate(harq_gym.olla_policy(link), link, 200_000).bler:.1f}")
        0.1
    """

    delay = 0
    period = 1

    def measure(self, snr: Array, rng: np.random.Generator) -> Array:
        """Return what the receiver measures of these linear SNRs, in the same shape.

        Draw any random numbers from `rng`, so that a seed fixes them. The SNRs are those at the
        link's `snr_db`. If the mean SNR moves, the environment scales the result to match.
        """
        return snr

    def age(self, block: Any) -> Any:
        """Return how many blocks ago the report that is held before this block was measured."""
        return self.delay + (block - self.delay) % self.period

    @staticmethod
    def blocks_drawn(memory: Any) -> int:
        """Return how many blocks `draw` has given, up to this memory."""
        _, _, first_block, _, _ = memory
        return first_block

    def start(self, channel: Channel, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        """Return the three rows of the block before the first, and the memory for `draw`.

        Of those rows only `NEXT_REPORT` is filled in. The channel is first run for some blocks, so
        that the first reports have a past to tell of.
        """
        noise_rng = np.random.default_rng(rng.integers(2**63))
        _, channel_memory = channel.start(rng, lanes)
        oldest = self.delay + self.period - 1
        past_blocks = _PAST_RUN * max(-(-oldest // _PAST_RUN), 1)
        draw_past = getattr(channel, "past", channel.draw)
        past, channel_memory = draw_past(rng, past_blocks, channel_memory)
        coming, channel_memory = channel.draw(rng, 1, channel_memory)
        measured = self._measured(np.concatenate([past, coming])[-1 - oldest :], noise_rng)

        rows = np.zeros((3, lanes))
        rows[NEXT_REPORT] = measured[-1 - self.age(0)]
        return rows, (channel_memory, noise_rng, 0, coming, measured)

    def draw(
        self, channel: Channel, rng: np.random.Generator, blocks: int, memory: Any
    ) -> tuple[Array, Any]:
        """Return SNRs and reports of shape (blocks, 3, lanes), and the memory after them.

        The channel runs one block ahead, since a report with no delay tells of the coming block.
        The memory holds that block's number and SNR, and the measurements up to and including it.
        """
        channel_memory, noise_rng, first_block, coming, kept = memory
        later, channel_memory = channel.draw(rng, blocks, channel_memory)
        measured = np.concatenate([kept, self._measured(later, noise_rng)])
        ahead = np.arange(blocks + 1)
        reports = measured[len(kept) - 1 + ahead - self.age(first_block + ahead)]

        rows = np.empty((blocks, 3, later.shape[1]))
        rows[:1, SNR] = coming
        rows[1:, SNR] = later[:-1]
        rows[:, REPORT] = reports[:-1]
        rows[:, NEXT_REPORT] = reports[1:]
        kept = measured[-len(kept) :]
        return rows, (channel_memory, noise_rng, first_block + blocks, later[-1:], kept)

    def _measured(self, snr: Array, rng: np.random.Generator) -> Array:
        measured = np.asarray(self.measure(snr.copy(), rng), np.float64)
        if measured.shape != snr.shape or not measured.min() >= 0:
            raise InputError(
                f"{type(self).__name__}.measure must return a linear SNR, 0 or more, for each one "
                "that it is given"
            )
        return measured


class Delayed(Report):
    """The exact SNR of an earlier block."""

    def __init__(self, delay: int, period: int) -> None:
        self.delay = delay
        self.period = period


class Outdated(Report):
    """For independent Rayleigh blocks: a gain that has the correlation rho with the block's.

    With r and w standard complex normal, the report is mean |r|^2 and the SNR is
    mean |rho r + sqrt(1 - rho^2) w|^2. The report is drawn first and the SNR from it, so of the
    channel this takes only the mean.
    """

    def __init__(self, rho: float) -> None:
        self.rho = rho

    def start(self, channel: Channel, rng: np.random.Generator, lanes: int) -> tuple[Array, Any]:
        rows = np.zeros((3, lanes))
        rows[NEXT_REPORT] = channel.scale * rng.standard_exponential(lanes)
        return rows, rows[NEXT_REPORT].copy()

    def draw(
        self, channel: Channel, rng: np.random.Generator, blocks: int, memory: Any
    ) -> tuple[Array, Any]:
        from harq_gym.link.outdated_csi import from_uniforms  # here, so that `Link` needs no numba

        rows = np.empty((blocks, 3, len(memory)))
        uniforms = rng.random((blocks, 2, len(memory)))
        from_uniforms.call(uniforms, memory, self.rho, channel.scale, rows)
        return rows, rows[-1, NEXT_REPORT].copy()
