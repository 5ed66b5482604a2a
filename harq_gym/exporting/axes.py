"""The axes of a lookup table: for each entry of an observation, the values that have rows.

An entry with few values, such as a counter, a rate or a channel quality indicator (CQI), gets them
all. A continuous one gets `points` evenly spaced values.
"""

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.feedback import shown_db
from harq_gym.envs.task import Task
from harq_gym.link.modes import DROP, ONE_PACKET
from harq_gym.protocol.definition import Definition

# Under Rayleigh fading, one report in 1000 lies further below the mean SNR, and hardly any above.
_DB_BELOW_THE_MEAN = 30
_DB_ABOVE_THE_MEAN = 12


def problem_axes(definition: Definition, points: int) -> list[Array]:
    axes = []
    for low, high, is_counted in definition.state.ranges[definition.observed]:
        count = int(high - low) + 1 if is_counted or high == low else points
        axes.append(np.linspace(0, 1, count, dtype=np.float32))
    return axes


def link_axes(task: Task, points: int) -> list[Array]:
    tops = task.observation_space().high.tolist()
    return [
        np.unique(np.array(_values_of(name, top, task, points), np.float32))
        for name, top in zip(task.observation_names, tops, strict=True)
    ]


def _values_of(name: str, top: float, task: Task, points: int) -> Array | list[float]:
    link = task.link
    K = link.max_rounds
    # The next packet has always used fewer rounds than the head.
    most_rounds = max(K - 2, 0) if name.endswith("_next") else K - 1
    is_of_a_pending_packet = name in ("ami_head", "ami_next", "rate_head", "rate_next")
    if is_of_a_pending_packet and not most_rounds:
        return [0.0]

    match name.partition("_")[0]:
        case "rounds":
            return np.arange(most_rounds + 1) / K
        case "ack":
            return [0.0, 1.0]
        case "ami" if levels := task.feedback.levels:
            return [0.0, *((np.arange(levels) + 0.5) / levels * top)]
        case "ami":  # at the top a packet would lack nothing, and get no share of the block
            return np.linspace(0, top, points, endpoint=False)
        case "rate":
            return [0.0, *np.divide(link.packet_rates, link.max_rate)]
        case "mode":
            modes = [ONE_PACKET, DROP, *task.encoding.joint_modes]
            return [0.0, *((np.array(modes) + 1) / 4)]
        case "p" if not link.can_share:
            return [0.0, 1.0]
        case "report":
            no_block_yet = [] if name == "report" else [0.0]
            return [*no_block_yet, *_reports(task, points)]
        case "mean":
            return task.shown_mean(np.linspace(*_range_of_the_mean(task), points))
        case _:
            return np.linspace(0, top, points)


def _reports(task: Task, points: int) -> Array:
    link = task.link
    if link.parts.cqi:
        return shown_db(10 * np.log10(link.parts.cqi.shown))
    lowest, highest = _range_of_the_mean(task)
    lowest += link.csi_bias_db - link.csi_bias_spread_db - _DB_BELOW_THE_MEAN
    highest += link.csi_bias_db + link.csi_bias_spread_db + _DB_ABOVE_THE_MEAN
    return np.linspace(shown_db(lowest), shown_db(highest), points)


def _range_of_the_mean(task: Task) -> tuple[float, float]:
    means_db, _ = task.link.parts.mean.distribution
    return float(means_db[0]), float(means_db[-1])
