"""A long sample of a link's SNRs and reports, to which the tracker and the planner are fitted.

A log may be short, and its later rows may be unlike those that are fitted to. So the sample of a
log holds other channels too, from very slow to very fast, and plays each at many levels.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.rate_feedback import RateFeedback
from harq_gym.envs.task import Task
from harq_gym.link.channel import Recorded
from harq_gym.link.jakes import Jakes
from harq_gym.link.mean_snr import Trace
from harq_gym.link.parameters import Link

# Each lane is one episode of the usual length.
_BLOCKS = 1000
_LANES = 1200
_SEED = 38_331  # no score is simulated with it by default
_LARGEST_BIAS_DB = 30.0

_LANES_OF_THE_LOG = 600
_LANES_OF_ANOTHER = 100
_ROWS_OF_ANOTHER = 20_000
_DOPPLERS = (0.002, 0.007, 0.02, 0.06, 0.3)
_NOISE_DB = 0.2  # on those Jakes channels, as a real log is never perfectly smooth
#: Channels that are Gaussian in dB: the correlation from block to block, and the deviation in dB.
_SHADOWINGS = ((0.0, 2.0), (0.8, 4.0), (0.97, 5.0), (0.998, 4.0))
_NEAR_DB = 2.0  # half of the lanes lie about this near to the log's own level
_LEVELS_DB = (-8.0, 48.0)  # and the others anywhere in this range


class ChannelSample(NamedTuple):
    """Episodes of one channel. SNRs are linear, in the shape (blocks, lanes)."""

    snr: Array
    report: Array  # that the transmitter held before the block
    bias: Array  # (lanes,): the factor by which the reports are too high
    rows: float  # how many distinct blocks the lanes can draw on

    def up_to(self, mean_snr: float) -> "ChannelSample":
        """Return the lanes whose mean SNR is at most this."""
        kept = self.snr.mean(axis=0) <= mean_snr
        return ChannelSample(self.snr[:, kept], self.report[:, kept], self.bias[kept], self.rows)


def channel_only(link: Link) -> Link:
    """Return the simplest link that has this one's channel, report and HARQ processes.

    The transmitter may know how large the bias can be, but not its value. So here the bias lies
    anywhere within that size. Of a log, only the rows for fitting are played.
    """
    of_packets = dict.fromkeys(("code", "blocklength", "mcs_table", "redundancy", "ofdm_symbols"))
    of_packets |= {"rates": (1.0,), "max_rounds": 1, "joint": "none", "modulation": "gaussian"}
    zeros = dict.fromkeys(("decoding_spread", "loss_penalty", "csi_bias_db"), 0.0)
    largest_bias_db = min(abs(link.csi_bias_db) + link.csi_bias_spread_db, _LARGEST_BIAS_DB)
    plain = link.replace(**of_packets, **zeros, csi_bias_spread_db=largest_bias_db).for_fitting()
    # On real bits the code decides where one CQI ends and the next begins.
    return plain.with_parts(cqi=link.parts.cqi) if link.code and link.cqi_table else plain


@lru_cache(maxsize=2)
def sample_channels(link: Link) -> list[ChannelSample]:
    """Return a sample of the link's channel, and after a log one of each other channel."""
    rng = np.random.default_rng(_SEED)
    channel = link.parts.channel
    if not isinstance(channel, Recorded):
        return [_episodes(link, rng, _LANES)]

    own_level_db = 10 * np.log10(channel.law.mean())
    samples = [_at_many_levels(link, rng, _LANES_OF_THE_LOG, own_level_db)]
    for values_db in _other_logs():
        log = Recorded(Trace(link.snr_db, values_db, shift_db=0.0, hold=1, random_start=False))
        other = link.with_parts(channel=log)
        samples.append(_at_many_levels(other, rng, _LANES_OF_ANOTHER, own_level_db))
    return samples


def _at_many_levels(
    link: Link, rng: np.random.Generator, lanes: int, usual_level_db: float
) -> ChannelSample:
    log = link.parts.channel
    assert isinstance(log, Recorded)
    near_db = rng.normal(usual_level_db, _NEAR_DB, lanes)
    anywhere_db = rng.uniform(*_LEVELS_DB, lanes)
    levels_db = np.where(np.arange(lanes) % 2, near_db, anywhere_db)
    shifts_db = levels_db - 10 * np.log10(log.law.mean())
    sample = _episodes(link, rng, lanes, link.snr_db + shifts_db)
    return sample._replace(rows=log.trace.rows)


def _episodes(
    link: Link, rng: np.random.Generator, count: int, means_db: Array | None = None
) -> ChannelSample:
    """Run the environment, so that the reports are exactly those that a policy will read."""
    task = Task(link)
    assert isinstance(task.feedback, RateFeedback)
    lanes = Lanes(task, [rng], count)
    obs = lanes.restart(places=means_db)
    bias = lanes.parameters.report_gain / lanes.parameters.snr_gain
    snr, report = np.empty((2, _BLOCKS, count))
    any_action = np.zeros(count, np.float32)
    for block in range(_BLOCKS):
        report[block] = task.feedback.reports(obs)
        obs, _, info = lanes.step(any_action)
        snr[block] = info["snr"]
    return ChannelSample(snr, report, bias, rows=np.inf)


@cache
def _other_logs() -> list[Array]:
    """Return made-up logs in dB, of Jakes fading and of shadowing."""
    from scipy.signal import lfilter  # here, since it takes a second to load

    rng = np.random.default_rng(_SEED)
    logs = []
    for doppler in _DOPPLERS:
        jakes = Jakes(doppler, 1.0)
        _, memory = jakes.start(rng, 1)
        snr, _ = jakes.draw(rng, _ROWS_OF_ANOTHER, memory)
        logs.append(10 * np.log10(snr[:, 0]) + rng.normal(0, _NOISE_DB, _ROWS_OF_ANOTHER))
    for correlation, deviation_db in _SHADOWINGS:
        steps_db = rng.normal(0, deviation_db * np.sqrt(1 - correlation**2), _ROWS_OF_ANOTHER)
        logs.append(lfilter([1], [1, -correlation], steps_db))
    return logs
