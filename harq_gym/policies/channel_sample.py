"""A long sample of a link's SNRs and reports, to which the predictor and the planner are fitted."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.rate_feedback import RateFeedback
from harq_gym.envs.task import Task
from harq_gym.link.channel import Recorded
from harq_gym.link.parameters import Link

_SAMPLED_BLOCKS = 1_500_000
_FEWEST_STEPS, _PERIODS = 1500, 40
_SEED = 38_331  # no score is simulated with it by default
# A log is short, and its later rows may be stronger or weaker than those that are fitted to. So its
# lanes are shifted in level: most by a little, and every sixteenth by a lot.
_SMALL_SHIFT_DB, _LARGE_SHIFT_DB, _ONE_IN = 1.0, 8.0, 16


class ChannelSample(NamedTuple):
    """Linear SNRs, in the shape (blocks, lanes)."""

    snr: Array
    report: Array  # that the transmitter held before the block


def channel_only(link: Link) -> Link:
    """Return the simplest link that has this one's channel, report and HARQ processes.

    It has no bias, which the transmitter cannot know, and of a log only the rows for fitting.
    """
    of_packets = dict.fromkeys(("code", "blocklength", "mcs_table", "redundancy", "ofdm_symbols"))
    of_packets |= {"rates": (1.0,), "max_rounds": 1, "joint": "none", "modulation": "gaussian"}
    zeros = ("decoding_spread", "loss_penalty", "csi_bias_db", "csi_bias_spread_db")
    return link.replace(**of_packets, **dict.fromkeys(zeros, 0.0)).for_fitting()


@lru_cache(maxsize=2)
def sample_channel(link: Link) -> ChannelSample:
    """Run the environment, so that the reports are exactly those that a policy will read."""
    task = Task(link)
    assert link.parts.report and isinstance(task.feedback, RateFeedback)
    steps = max(_FEWEST_STEPS, _PERIODS * link.parts.report.period)
    count = _SAMPLED_BLOCKS // steps
    rng = np.random.default_rng(_SEED)
    means_db = None
    if isinstance(link.parts.channel, Recorded):
        spread_db = np.where(np.arange(count) % _ONE_IN, _SMALL_SHIFT_DB, _LARGE_SHIFT_DB)
        means_db = link.snr_db + spread_db * rng.standard_normal(count)

    lanes = Lanes(task, [rng], count)
    obs = lanes.restart(places=means_db)
    sample = ChannelSample(*np.empty((2, steps, count)))
    any_action = np.zeros(count, np.float32)
    for step in range(steps):
        sample.report[step] = task.feedback.reports(obs)
        obs, _, info = lanes.step(any_action)
        sample.snr[step] = info["snr"]
    return sample
