"""The environments that a trial hands out.

They count their own blocks, so nothing lies beneath the meter: `env.unwrapped` is one of them. They
tell nothing that a transmitter never learns, and their channel is the trial's.
"""

from typing import Any, NoReturn

import numpy as np

from harq_gym import InputError
from harq_gym.envs import (
    ActsOnTask,
    MultiPacketHARQEnv,
    MultiPacketHARQVectorEnv,
    without_snr,
)
from harq_gym.link import Action
from harq_gym.protocol.envs import ProblemEnv, ProblemVectorEnv
from harq_train.benchmark.lookout import Lookout
from harq_train.benchmark.meter import Meter


class Metered:
    """What all these environments share. Call `start` before any other use."""

    _may_run_a_reserved_link = True

    def __init__(self, meter: Meter, lookout: Lookout, **arguments: Any) -> None:
        self._meter = meter
        self._lookout = lookout
        super().__init__(**arguments)

    def start(self, seed: int) -> None:
        """Seed the channel and begin the first episode."""
        super().reset(seed=seed)  # type: ignore[misc]

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        """The channel runs on, whatever the seed."""
        result = super().reset(options=options)  # type: ignore[misc]
        self._lookout.on_reset()
        return result

    def _charged_step(self, action: Any, blocks: int) -> Any:
        self._meter.allow(blocks)
        self._lookout.on_step(self, self._meter.used / max(self._meter.blocks, 1))
        result = super().step(action)  # type: ignore[misc]
        self._meter.charge(blocks, reward=result[1])
        return result


class MeteredProblemEnv(Metered, ProblemEnv):
    def step(self, action: Any) -> Any:
        return self._charged_step(action, blocks=1)


class MeteredProblemVectorEnv(Metered, ProblemVectorEnv):
    def step(self, actions: Any) -> Any:
        """A lane that spends this step on a reset sends no block."""
        return self._charged_step(actions, blocks=int(np.sum(~self.has_ended)))


class MeteredLink(Metered, ActsOnTask):
    """A link's environment also hands the meter its true states, for the regret."""

    def __init__(self, env_id: str, meter: Meter, lookout: Lookout, **arguments: Any) -> None:
        vars(self)["_env_id"] = env_id  # one class stands for all the ids
        super().__init__(meter, lookout, **arguments)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        if options and "snr_db" in options:
            raise InputError("a learner cannot set snr_db: the channel is the benchmark's")
        before = super().hidden()
        obs, info = super().reset(options=options)
        is_vector = isinstance(self, MultiPacketHARQVectorEnv)
        mask = (options or {}).get("reset_mask") if is_vector else None
        self._meter.discard(before if mask is None else before.take(mask))
        return obs, without_snr(info)

    def finish(self) -> None:
        """End learning, which throws the pending packets away."""
        self._meter.discard(super().hidden())

    def hidden(self) -> NoReturn:
        raise InputError(
            "a learner cannot read the link's hidden state, nor a regret that is worked out from "
            "it; the trial reports the regret once learning is over"
        )

    def _send(self, action: Any, sending: Any) -> Any:
        """Step, and charge a block for each lane that is `sending`."""
        before = super().hidden() if self._meter.keeps_states else None
        obs, reward, terminated, truncated, info = self._charged_step(action, int(sending.sum()))
        if before:
            self._meter.keep(before.take(sending), Action.of(info).repeated(1).take(sending))
            if not sending.all():
                self._meter.discard(before.take(~sending))
        return obs, reward, terminated, truncated, without_snr(info)


class MeteredEnv(MeteredLink, MultiPacketHARQEnv):
    def step(self, action: Any) -> Any:
        return self._send(action, sending=np.ones(1, bool))


class MeteredVectorEnv(MeteredLink, MultiPacketHARQVectorEnv):
    def step(self, actions: Any) -> Any:
        """A lane that spends this step on a reset sends no block."""
        *result, info = self._send(actions, sending=~self.has_ended)
        if "final_obs" in info:
            self._meter.discard(super().hidden_at_truncation())
        return *result, info

    def hidden_at_truncation(self) -> NoReturn:
        self.hidden()
