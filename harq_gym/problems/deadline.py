"""Packets arrive at random, and each must decode before its deadline, with the least energy.

The transmitter picks each block's power, and how the block is shared between the oldest packet in
the queue, the *head*, and the second oldest, *next*.
"""

import inspect
from math import log2, log10
from typing import Any

import numpy as np
from scipy import stats

from harq_gym import Continuous, Counted, InputError, Problem
from harq_gym._runtime import Array, checks
from harq_gym.link.fading import power_gain
from harq_gym.protocol.baselines import Restricted, Tuned

NO_PACKET = -1
LOWEST_POWER_DB = -40


class Deadline(Problem):
    """The rules of `MultiPacketHARQDeadline-v0`, which describes the arguments.

    With `one_bit`, the transmitter sees the ages in the queue and not the AMIs.
    """

    outcomes = ("reward", "cost", "energy")
    trade_off = ("outage", "energy_db")

    def __init__(
        self,
        snr_db: float = 30,
        rate: float = 2,
        deadline: int = 4,
        arrival_rate: float = 0.8,
        joint: str = "ts",
        combining: str = "ir",
        loss_penalty: float | None = None,
        fading: str = "rayleigh",
        fading_shape: float | None = None,
        max_outage: float | None = None,
        one_bit: bool = False,
    ) -> None:
        gain = power_gain(fading, fading_shape)
        if fading == "none":
            self._why_no_grid_fits = (
                "the deadline link cannot be solved with fading='none': a packet then just decodes "
                "or just fails, which a grid blurs. For a nearly steady channel, give "
                "fading='nakagami' and fading_shape=100"
            )
        self.full_snr = 10 ** (checks.real("snr_db", snr_db, -40, 70) / 10)
        self.mean_gain = float(gain.mean())
        self.rate = checks.real("rate", rate, 0.01, 16)
        self.deadline = checks.integer("deadline", deadline, 1, 32)
        self.arrival_rate = checks.real("arrival_rate", arrival_rate, 1e-6, 1)
        self.shares = checks.choice("joint", joint, ("ts", "none")) == "ts"
        self.is_chase = checks.choice("combining", combining, ("ir", "chase")) == "chase"
        if self.is_chase and self.shares:
            raise InputError(
                "combining='chase' repeats a whole packet in each round, so it needs joint='none'"
            )
        self.loss_penalty = 1.0
        if loss_penalty is not None:
            self.loss_penalty = checks.real("loss_penalty", loss_penalty, 0, 1e9)
        if max_outage is not None:
            if loss_penalty:
                raise InputError("max_outage finds the loss_penalty itself, so leave that out")
            self.loss_penalty = 0.0
            self.max_cost = checks.real("max_outage", max_outage, 1e-9, 1) * self.arrival_rate

        self.state = {
            # By age: whether a packet is waiting. An episode starts as one arrives.
            "queued": Counted(0, 1, start=[1] + [0] * (self.deadline - 1), size=self.deadline),
            "ami_head": Continuous(0, rate),
            "ami_next": Continuous(0, rate),
        }
        self.actions = {
            "p": Continuous(0 if self.shares else 1, 1, start=1),  # the head's share
            "power_db": Continuous(LOWEST_POWER_DB, 0, start=0),
        }
        self.noise = {"gain": gain, "arrives": stats.bernoulli(self.arrival_rate)}
        self.one_bit = checks.flag("one_bit", one_bit)
        self.observed: list[str] = ["queued"] if one_bit else list(self.state)

    def step(self, state: Any, action: Any, noise: Any) -> tuple[float, float, float]:
        head = next_ = NO_PACKET  # their ages
        for age in range(self.deadline):
            if state.queued[age]:
                next_ = head
                head = age

        energy = 0.0
        lost = False
        if head != NO_PACKET:
            energy = 10 ** (action.power_db / 10)
            snr = self.full_snr * energy * noise.gain / self.mean_gain
            p = 1.0 if next_ == NO_PACKET else action.p
            if self.is_chase:  # the SNRs add up, and the AMI is the capacity of their sum
                state.ami_head = log2(2**state.ami_head + snr)
            else:
                capacity = log2(1 + snr)
                state.ami_head += p * capacity
                state.ami_next += (1 - p) * capacity

            if state.ami_next > self.rate:
                state.queued[next_] = 0
                state.ami_next = 0.0
            has_decoded = state.ami_head > self.rate
            lost = not has_decoded and head == self.deadline - 1
            if has_decoded or lost:
                state.queued[head] = 0
                state.ami_head = state.ami_next
                state.ami_next = 0.0

        # The packets grow older, and one may arrive for the coming block.
        for age in range(self.deadline - 1, 0, -1):
            state.queued[age] = state.queued[age - 1]
        state.queued[0] = noise.arrives
        return -(energy + self.loss_penalty * lost), lost, energy

    # The rest says how policies are scored and shown.

    def figures(self, means: dict[str, float]) -> dict[str, float]:
        """Energy and outage are for each packet that arrives."""
        energy = means["energy"] / self.arrival_rate
        outage = means["cost"] / self.arrival_rate
        return {"energy": energy, "energy_db": 10 * log10(max(energy, 1e-30)), "outage": outage}

    def merit(self, reward: float) -> float:
        """Gap closed is in dB."""
        return -10 * log10(max(-reward, 1e-30))

    def limited_to(self, max_outage: float) -> "Deadline":
        return self.with_arguments(max_outage=max_outage, loss_penalty=None)

    def _registered_as(self) -> tuple[str, dict[str, Any]]:
        if type(self) is not Deadline:  # a subclass may have other rules
            return super()._registered_as()
        parameters = inspect.signature(Deadline).parameters
        arguments = {name: each.default for name, each in parameters.items()} | self._arguments
        feedback = "OneBit" if arguments.pop("one_bit") else ""
        return f"MultiPacketHARQDeadline{feedback}-v0", arguments

    def distributions(self, mean_state: dict[str, Any], figures: Any) -> dict[str, Any]:
        """The share of packets that are still queued falls with age by those that have decoded."""
        waiting = np.append(mean_state["queued"] / mean_state["queued"][0], figures.outage)
        decoded = np.maximum(-np.diff(waiting), 0)
        by_blocks = {f"block {age + 1}": each for age, each in enumerate(decoded)}
        return {"delay": by_blocks | {"lost": figures.outage}}

    def baselines(self) -> dict[str, Restricted | Tuned]:
        """Each gets no more feedback than the problem gives."""
        whole_block = {"p": 1.0}
        rows: dict[str, Restricted | Tuned] = {"constant power": Restricted([], whole_block)}
        if not self.shares:  # conventional HARQ is then the best policy itself
            return rows
        rows["conventional"] = Restricted(None, whole_block)
        rows["constant"] = Restricted([])
        rows["by ages"] = Restricted(["queued"])
        if not self.one_bit:
            margins = [4.5] + [0.0] * (self.deadline - 1)
            weights = -1 - 2 * np.log(np.arange(self.deadline, 0, -1))  # by the blocks left
            rows["need-sized"] = Tuned(self.need_sized, [*margins, *weights])
        return rows

    def need_sized(self, seen: dict[str, Array], settings: Array) -> dict[str, Array]:
        """Each packet asks for its missing AMI times a weight, and the shares follow the asks.

        The power is a margin times the SNR that would carry the sum of the asks. Weights go by a
        packet's age, and margins by the head's. The settings are their logarithms: the margin of a
        new head, the other margins over that one, and the weights.
        """
        margins = np.exp(settings[0] + np.append(0, settings[1 : self.deadline]))
        weights = np.exp(settings[self.deadline :])
        ages = np.where(seen["queued"] > 0, np.arange(self.deadline), NO_PACKET)
        oldest_first = -np.sort(-np.pad(ages, ((0, 0), (0, 1)), constant_values=NO_PACKET))
        head = oldest_first[:, 0]
        next_ = oldest_first[:, 1]
        ask_head = weights[head] * (self.rate - seen["ami_head"]) + 1e-12
        ask_next = weights[next_] * (self.rate - seen["ami_next"]) * (next_ != NO_PACKET)
        snr = margins[head] * np.expm1(np.log(2) * (ask_head + ask_next))
        power_db = 10 * np.log10(snr / self.full_snr)
        return {"p": ask_head / (ask_head + ask_next), "power_db": power_db}
