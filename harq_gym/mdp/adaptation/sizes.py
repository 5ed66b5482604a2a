"""How fine the model is, and the largest link that is solved."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.actions import DISCRETE_SHARES
from harq_gym.envs.task import Task
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import pair_layers
from harq_gym.mdp.states import Counters, all_counters

MOST_SHARED_ROUNDS, MOST_ROUNDS_TIMES_RATES = 8, 128  # where two packets can be pending
_MOST_SHARES = 254


class Sizes(NamedTuple):
    nodes: int  # of the AMI, for each rate
    shares: int
    reports: int
    bins: int

    def scaled(self, fineness: float) -> "Sizes":
        nodes, shares, reports, bins = (max(round(fineness * each), 4) for each in self)
        return Sizes(nodes, min(shares, _MOST_SHARES), reports, bins)


def has_pairs(link: Link) -> bool:
    return link.can_share and link.max_rounds > 2


def beyond_limits(link: Link) -> str | None:
    """What must change for the solver to take this link, or None if nothing."""
    rates = len(link.packet_rates)
    most_rounds = max(min(MOST_ROUNDS_TIMES_RATES // rates, MOST_SHARED_ROUNDS), 2)
    if not has_pairs(link) or link.max_rounds <= most_rounds:
        return None
    choices = f"mcs_table={link.mcs_table}" if link.mcs_table else f"{rates} rates"
    choices += " and ofdm_symbols" * bool(link.ofdm_symbols)
    fewer_may_help = most_rounds < MOST_SHARED_ROUNDS and not link.mcs_table
    hint = f" (times the number of rates it may be at most {MOST_ROUNDS_TIMES_RATES})"
    return (
        f"with a joint mode and {choices}, max_rounds must be at most {most_rounds}, "
        f"got {link.max_rounds}" + hint * fewer_may_help
    )


def counters_of(link: Link, with_pairs: bool) -> list[Counters]:
    return [each for each in all_counters(link.max_rounds) if with_pairs or not each[1]]


def default_sizes(link: Link) -> Sizes:
    """The work is about the same for any number of rates, and grows as reports get sharper."""
    K, rates, rho = link.max_rounds, len(link.rates or ()), link.csi_correlation or 0.0
    sharper = max(0.19 / (1 - rho**2), 1) ** 0.25  # 1 up to the default link's, and 3 at most
    if has_pairs(link):
        packet_states, sharper = min((450_000 / pair_layers(K)) ** 0.5, 576), min(sharper, 1.5)
        nodes = min(packet_states / rates, 48)
        spare = min(packet_states / (nodes * rates), 4) ** 0.5  # with few rates
        shares, reports, bins = round(64 * spare), 32, 96 * spare
    elif link.can_share:
        nodes, shares, reports, bins = np.clip(1152 / rates, 32, 192), 160, 96, 320
    else:
        nodes = np.clip(min(3072, 50_000 / K) / rates, 16, 256)
        shares, reports, bins = 0, 256 if K > 1 else 768, 384
    return Sizes(int(nodes), shares, round(reports * sharper), round(bins * sharper))


def shares_for(task: Task, count: int) -> Array:
    """From a drop to 1P, a little closer towards both."""
    if not task.link.can_share:
        return np.array([0.0, 1.0])
    if task.actions == "discrete":
        return np.linspace(0, 1, DISCRETE_SHARES + 2)
    even = np.linspace(0, 1, count + 2)
    return even - 0.6 * np.sin(2 * np.pi * even) / (2 * np.pi)
