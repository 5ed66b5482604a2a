"""What the networks see under link adaptation: rates, needs and the report, all in bits."""

import math
from collections.abc import Sequence

import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import Tensor

from harq_gym.envs.rate_feedback import PAST, PER_PAST_BLOCK, RATE_OF_HEAD, REPORT
from harq_gym.link import SNR_DB_LIMITS

_LEAST = 0.02  # of `unit`, before a logarithm or a division
#: The first features, each over `unit`.
CAPACITY, HEAD_NEED, NEXT_NEED, HEAD_RATE = range(4)


class RateFeatures(BaseFeaturesExtractor):
    """The report as log2(1 + SNR), each pending packet's rate, and what it is thought to lack.

    Args:
        unit: Bits that are typical of the link, by which all these are divided.
        shows_amis: If not, a need is guessed from the newest block of the `history`.
        bins: Ramps that the report is also cut into.
    """

    rates: Tensor

    def __init__(
        self,
        observation_space: spaces.Box,
        rates: Sequence[float],
        unit: float,
        max_rounds: int,
        shows_amis: bool,
        show_snr: bool,
        bins: int,
    ) -> None:
        super().__init__(observation_space, 1)
        self.unit, self.max_rounds, self.bins = unit, max_rounds, bins
        self.shows_amis, self.show_snr = shows_amis, show_snr
        self.register_buffer("rates", torch.tensor(rates) / unit, persistent=False)
        self._features_dim = self(torch.zeros(1, *observation_space.shape)).shape[1]

    def _capacity(self, shown: Tensor) -> Tensor:
        low, high = SNR_DB_LIMITS
        log_snr = (low + (high - low) * shown) * (math.log(10) / 10)
        return torch.nn.functional.softplus(log_snr) / (math.log(2) * self.unit)

    def _rate(self, shown: Tensor) -> Tensor:
        return shown * self.rates.max()

    def forward(self, observations: Tensor) -> Tensor:
        obs = observations.T
        capacity, rates = self._capacity(obs[REPORT]), self._rate(obs[RATE_OF_HEAD:REPORT])
        pending, feedback, more = (rates > 0).float(), obs[2:4], []
        needs = rates * (1 - feedback) if self.shows_amis else rates
        if not self.shows_amis:
            more.append(2 * feedback - 1)
        past = obs[PAST : len(obs) - self.show_snr].unflatten(0, (-1, PER_PAST_BLOCK))
        for age, (mode, p, *acks, report, rate) in enumerate(past):
            carried, share = self._capacity(report), torch.where(p < 1, 1 - p, 1.0)
            more.append(
                torch.stack([2 * share - 1, carried, share * carried, self._rate(rate), *acks])
            )
            if not age:  # right for a head that was new in that block, and a hint for others
                needs = torch.stack(
                    [needs[0] - share * carried * pending[0] * (mode > 0), needs[1]]
                )
        share_needed = (needs / (capacity + _LEAST)).clamp(-1, 2)
        steps = torch.arange(self.bins)[:, None]
        rounds = torch.arange(1, self.max_rounds)[:, None, None]
        features = [
            capacity[None], needs, rates, 2 * share_needed - pending,
            share_needed.clamp(min=_LEAST).log() * pending / 2,
            2 * (capacity * self.bins / 2 - steps).clamp(0, 1) - 1,
            2 * (obs[:2] * self.max_rounds + 0.5 > rounds).flatten(0, 1).float() - 1,
            *more, *[self._capacity(obs[-1:])] * self.show_snr,
        ]  # fmt: skip
        return torch.cat(features).T
