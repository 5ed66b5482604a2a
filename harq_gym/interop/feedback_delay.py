"""When the transmitter learns the outcome of a block.

With N HARQ processes, a block's ACKs arrive as its process has its next turn. That is the
observation N - 1 steps after the one that follows the block. An environment gives the block's
reward and `info` at once, so that learners can assign credit. Whatever feeds them to a policy must
wait those N - 1 steps.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper

from harq_gym.interop.censoring import OUTCOMES, FeedbackInFlight
from harq_gym.interop.unwrapping import task_of


class DelayFeedback(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Gives each block's reward, ACKs and loss when the transmitter learns of them.

    That is `harq_processes` - 1 steps late, so with one process nothing changes. Wrappers always
    get this timing while a policy is scored. Put this beneath one that shows the policy its last
    reward, and the policy trains on what it will be scored on.

    Args:
        env: An environment of this package, from `gym.make` or `gym.make_vec`.

    Example:
        >>> env = gym.make("MultiPacketHARQRate-v0", snr_db=60, harq_processes=3)
        >>> env = harq_gym.DelayFeedback(env)
        >>> obs, info = env.reset(seed=0)
        >>> [env.step(env.unwrapped.encode("1p", rate=rate))[1] for rate in (1, 2, 3, 4)]
        [0.0, 0.0, 1.0, 2.0]
    """

    def __new__(cls, env: Any = None) -> Any:
        return _DelayVectorFeedback(env) if isinstance(env, VectorEnv) else super().__new__(cls)

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self._task = task_of(env)
        self._in_flight = FeedbackInFlight(self._task)

    def reset(self, **arguments: Any) -> Any:
        self._in_flight = FeedbackInFlight(self._task)
        return self.env.reset(**arguments)

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        reward, info = self._in_flight.exchange(reward, info)
        return obs, reward, terminated, truncated, info


class _DelayVectorFeedback(VectorWrapper):
    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        super().__init__(env)
        steps = task_of(env).link.harq_processes - 1
        # By step, oldest first; then the reward and each outcome; then by lane.
        self._in_flight = np.zeros((steps, 1 + len(OUTCOMES), env.num_envs))

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> Any:
        self._in_flight[..., (options or {}).get("reset_mask", slice(None))] = 0
        return self.env.reset(seed=seed, options=options)

    def step(self, actions: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(actions)
        # A lane that resets in the same step has its block in `final_info`.
        final = info.get("final_info")
        ended = terminated | truncated
        outcomes = [np.where(ended, (final or info)[key], info[key]) for key in OUTCOMES]

        queue = np.concatenate([self._in_flight, [[reward, *outcomes]]])
        late_reward, *late_outcomes = queue[0]
        self._in_flight = queue[1:] * ~ended
        for key, late in zip(OUTCOMES, late_outcomes, strict=True):
            info[key] = late.astype(info[key].dtype)
            if final:
                final[key] = info[key] * ended
        return obs, late_reward, terminated, truncated, info
