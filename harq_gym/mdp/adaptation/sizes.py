"""How fine the model's grids are, and the largest link that is solved."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.actions import DISCRETE_SHARES
from harq_gym.envs.task import Task
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import pair_layers
from harq_gym.mdp.saturation import LITTLE_TO_SPARE, barely_in_reach
from harq_gym.mdp.states import Counters, all_counters

# Where two packets can be pending:
MOST_SHARED_ROUNDS = 8
MOST_ROUNDS_TIMES_RATES = 128
_MOST_SHARES = 254
#: The states with two packets pending that a solve can afford, without and with channel memory.
_PAIR_STATES = 450_000
_PAIR_STATES_WITH_MEMORY = 90_000
_CHANNEL_STATES = 24
_CHANNEL_STATES_WITH_PAIRS = 8


class Sizes(NamedTuple):
    """The number of points on each of the model's grids."""

    nodes: int  # of the AMI, for each rate
    shares: int  # between a drop and 1P
    reports: int
    bins: int  # of the SNR
    channel_states: int = _CHANNEL_STATES  # used only if the channel has memory

    def scaled(self, fineness: float) -> "Sizes":
        scaled = Sizes(*(max(round(fineness * size), 4) for size in self))
        return scaled._replace(shares=min(scaled.shares, _MOST_SHARES))


def has_pairs(link: Link) -> bool:
    """Return whether two packets can be pending at once, which multiplies the states."""
    return link.can_share and link.max_rounds > 2


def beyond_limits(link: Link) -> str | None:
    """Return what must change for the solver to take this link, or None if nothing."""
    return _too_many_states(link) or _finer_than_the_nodes(link)


def _finer_than_the_nodes(link: Link) -> str | None:
    """The nodes cannot tell how much of a block a packet can spare that barely gets through."""
    if link.code or not link.can_share or not (rates := barely_in_reach(link)):
        return None
    return (
        f"the rate {rates[0]:g} lies less than {LITTLE_TO_SPARE:g} below a multiple of "
        f"{link.modulation}'s bits per symbol, which is too fine for the solver's grid where "
        "blocks are shared: lower that rate, leave it out, or use joint='none'"
    )


def _too_many_states(link: Link) -> str | None:
    rates = len(link.packet_rates)
    most_rounds = max(min(MOST_ROUNDS_TIMES_RATES // rates, MOST_SHARED_ROUNDS), 2)
    if not has_pairs(link) or link.max_rounds <= most_rounds:
        return None
    choices = f"mcs_table={link.mcs_table}" if link.mcs_table else f"{rates} rates"
    if link.ofdm_symbols:
        choices += " and ofdm_symbols"
    reason = (
        f"with a joint mode and {choices}, max_rounds must be at most {most_rounds}, "
        f"got {link.max_rounds}"
    )
    if most_rounds < MOST_SHARED_ROUNDS and not link.mcs_table:  # fewer rates would help
        reason += f" (times the number of rates it may be at most {MOST_ROUNDS_TIMES_RATES})"
    return reason


def counters_of(link: Link, with_pairs: bool) -> list[Counters]:
    """Return each (k1, k2) that gets a layer of states."""
    return [(k1, k2) for k1, k2 in all_counters(link.max_rounds) if with_pairs or not k2]


def report_correlation(link: Link) -> float:
    """Return that of the reported gain with the block's own, or 0 if no argument sets it."""
    return link.csi_correlation or link.correlation**link.csi_delay


def default_sizes(link: Link) -> Sizes:
    """Return grids whose work is about the same for any number of rates.

    A sharper report needs more reports and bins. `sharper` is 1 up to the default link's
    correlation of 0.9, and 3 at most.
    """
    rates = len(link.packet_rates)
    sharper = max(0.19 / (1 - report_correlation(link) ** 2), 1) ** 0.25
    if has_pairs(link):
        sizes = _sizes_with_pairs(link)
        sharper = min(sharper, 1.5)
    elif link.can_share:
        sizes = Sizes(nodes=int(np.clip(1152 / rates, 32, 192)), shares=160, reports=96, bins=320)
    elif link.parts.channel.has_memory:  # each state and report is then a row of a matrix
        nodes = int(np.clip(min(1152, 4000 / link.max_rounds) / rates, 6, 96))
        states = nodes * rates * (link.max_rounds - 1) + 1
        reports = int(np.clip(150_000 / states, 16, 256))
        sizes = Sizes(nodes, shares=0, reports=reports, bins=256, channel_states=12)
    else:
        packet_states = min(3072, 50_000 / link.max_rounds)
        nodes = int(np.clip(packet_states / rates, 16, 256))
        sizes = Sizes(nodes, shares=0, reports=256 if link.max_rounds > 1 else 768, bins=384)
    return sizes._replace(reports=round(sizes.reports * sharper), bins=round(sizes.bins * sharper))


def _sizes_with_pairs(link: Link) -> Sizes:
    rates = len(link.packet_rates)
    affordable = _PAIR_STATES_WITH_MEMORY if link.parts.channel.has_memory else _PAIR_STATES
    packet_states = min((affordable / pair_layers(link.max_rounds)) ** 0.5, 576)
    nodes = min(packet_states / rates, 48)
    spare = min(packet_states / (nodes * rates), 4) ** 0.5  # above 1 if there are few rates
    return Sizes(int(nodes), round(64 * spare), 32, round(96 * spare), _CHANNEL_STATES_WITH_PAIRS)


def shares_for(task: Task, count: int) -> Array:
    """Return the head's shares, from 0 (a drop) to 1 (1P). They lie closer towards both ends."""
    if not task.link.can_share:
        return np.array([0.0, 1.0])
    if task.actions == "discrete":
        return np.linspace(0, 1, DISCRETE_SHARES + 2)
    even = np.linspace(0, 1, count + 2)
    return even - 0.6 * np.sin(2 * np.pi * even) / (2 * np.pi)
