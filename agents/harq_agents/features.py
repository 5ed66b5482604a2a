"""What the networks see. It is part of the policy, so a saved agent takes raw observations."""

from itertools import pairwise

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from harq_gym._runtime import checks
from harq_gym.envs import shown_db
from harq_gym.link import SNR_DB_LIMITS

_COUNTERS = (0, 1)
_AMIS = (2, 3)
_LEAST_NEED = 2e-3
_SNR_BINS = 4
_LEAST_COUNTER = 1 / 64  # k/K of a packet sent once, at the largest K


class HarqFeatures(BaseFeaturesExtractor):
    """The observation scaled to [-1, 1], with a flag for each pending packet.

    Each of these is a ramp, which rises from -1 to 1 as one entry crosses an interval.

    Args:
        observation_space: Stable-Baselines3 passes it.
        max_rounds: The link's K. If given, every round gets a flag, so the last one stands out.
        ami_bins: Ramps that each AMI is also cut into. They let a small network place the jumps
            of the best policy. Leave it at 1 under one-bit feedback, which shows no AMI.
        log_need: Add log(1 - I/R) of both packets. The best p for a nearly decoded head falls as a
            power of what it lacks, which is a straight line from this feature to logit p.
        snr_range: Under `show_snr`, the lowest and highest mean in dB. Ramps then span that range,
            which is only a sliver of the entry's own.

    Example:
        >>> from stable_baselines3 import DQN
        >>> env = gym.make("MultiPacketHARQ-v0", actions="discrete")
        >>> features = {"features_extractor_class": harq_agents.HarqFeatures}
        >>> model = DQN("MlpPolicy", env, buffer_size=1000, policy_kwargs=features)
    """

    starts: torch.Tensor
    slopes: torch.Tensor
    tops: torch.Tensor

    def __init__(
        self,
        observation_space: spaces.Box,
        max_rounds: int | None = None,
        ami_bins: int = 1,
        log_need: bool = False,
        snr_range: tuple[float, float] | None = None,
    ) -> None:
        # Stored weights rely on this order, so a new feature needs a new argument, off by default.
        tops = observation_space.high.tolist()  # a soft threshold lets an AMI pass R
        tops = [top if 1 < top < np.inf else 1.0 for top in tops]
        entries = len(tops)
        ramps = [(entry, 0.0, top) for entry, top in enumerate(tops)]
        ramps += [(entry, 0.0, _LEAST_COUNTER) for entry in _COUNTERS]
        if max_rounds is not None:
            K = checks.integer("max_rounds", max_rounds, 1, 64)
            ramps += [(entry, (k - 1) / K, k / K) for entry in _COUNTERS for k in range(2, K)]
        if checks.integer("ami_bins", ami_bins, 1, 256) > 1:
            edges = np.linspace(0, tops[_AMIS[0]], ami_bins + 1).tolist()
            ramps += [(entry, low, high) for entry in _AMIS for low, high in pairwise(edges)]
        if snr_range is not None:
            low, high = (checks.real("snr_range", db, *SNR_DB_LIMITS) for db in snr_range)
            if not low < high:
                raise checks.InputError(f"snr_range must rise, got {snr_range!r}")
            edges = shown_db(np.linspace(low, high, _SNR_BINS + 1)).tolist()
            ramps += [(entries - 1, *span) for span in [(edges[0], edges[-1]), *pairwise(edges)]]
        super().__init__(observation_space, features_dim=len(ramps) + len(_AMIS) * log_need)
        self.log_need = log_need

        slopes = torch.zeros(entries, len(ramps))
        starts = torch.zeros(len(ramps))
        for feature, (entry, low, high) in enumerate(ramps):
            slopes[entry, feature] = 2 / (high - low)
            starts[feature] = -(high + low) / (high - low)
        self.register_buffer("slopes", slopes, persistent=False)
        self.register_buffer("starts", starts, persistent=False)
        self.register_buffer("tops", torch.tensor(tops), persistent=False)

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        ramps = torch.addmm(self.starts, observations, self.slopes).clamp_(-1, 1)
        if not self.log_need:
            return ramps
        need = (1 - (observations / self.tops)[:, _AMIS]).clamp(min=_LEAST_NEED)
        return torch.cat([ramps, 1 + need.log()], dim=1)
