"""The Gymnasium environments."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.base import ActsOnTask, nothing_sent
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.rendering import RENDER_METADATA, Recorder
from harq_gym.envs.task import Task

_FLOAT32 = np.dtype(np.float32)


class MultiPacketHARQEnv(ActsOnTask, gym.Env[Array, Any]):
    """A transmitter shares each block between a failed packet (the head) and the next one.

    ## Actions

    A mode, and in a joint mode the head's share p. `encode` and `decode` translate.

    | `actions=` | Space | Meaning |
    |---|---|---|
    | "share" | Box(-1, 1, (1,)) | a <= -0.9 drop; a >= 0.9 1P; else joint, p = (a/0.9 + 1)/2 |
    | "scores" | Box(-1, 1, (4,)) | a score each for 1P, drop and joint; then 2p - 1 |
    | "discrete" | Discrete(32) | 1P, drop, then joint with p = 1/31 .. 30/31 |

    With `joint="both"`, "share" has a second coordinate (SC if positive, else TS), and the other
    two list TS and then SC. With nothing pending the action is ignored.

    ## Observations

    k1/K, k2/K, I1/R, I2/R: the rounds used and the accumulated mutual information of head and next.
    With `correlation`, also the last block's SNR, as 1 - exp(-snr / mean) with the mean
    of `snr_db`. With `show_snr`, a last entry holds the present mean SNR, as (snr_db + 40) / 110.

    ## Reward

    R for each packet decoded in the block, less `loss_penalty` for a lost one. `info` holds `snr`
    (linear), `mode` and `p` as applied, `ack_head`, `ack_next` and `lost`.

    ## Start and end

    Nothing is pending at the start. The task never terminates; `gym.make` truncates at 1000 blocks.
    `reset(options={"snr_db": x})` sets the mean SNR of that one episode.

    ## Arguments

    Those of `harq_gym.Link`; `actions`; `feedback_bits`, which rounds each AMI to the middle of one
    of 2^b even levels; `show_snr`; and `render_mode`, "ansi" or "rgb_array".
    """

    metadata = dict(RENDER_METADATA)  # noqa: RUF012
    _env_id: ClassVar[str] = MULTI_BIT

    def __init__(self, config: Mapping[str, Any] | None = None, /, **arguments: Any) -> None:
        if not isinstance(config, Mapping | None):
            raise TypeError(f"give the arguments by name or as one dictionary, got {config!r}")
        arguments = {**(config or {}), **arguments}  # RLlib passes the dictionary
        mode = arguments.pop("render_mode", None)
        self._set_up(Task.from_arguments(self._env_id, **arguments), mode)

    @classmethod
    def from_task(cls, task: Task) -> Self:
        """For a task of any id whose arguments have been checked and files read."""
        env = cls.__new__(cls)
        env._set_up(task, None)
        return env

    def _set_up(self, task: Task, mode: str | None) -> None:
        self._task, self.render_mode = task, mode
        self.observation_space = task.observation_space()
        self.action_space = task.encoding.space()
        self._recorder = None if mode is None else Recorder(mode, task.link)
        self._action_shape = task.encoding.shape  # looked up once: a step is about a microsecond

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        means = self._asked_means(options, lanes=1)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._lanes is None or self._lanes.stream.rngs[0] is not self.np_random:
            self._lanes = Lanes(self._task, [self.np_random], 1)
        if self._recorder:
            self._recorder.clear()
        return self._lanes.restart(places=means)[0], nothing_sent(self.link)

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not (
            type(action) is np.ndarray
            and action.dtype is _FLOAT32
            and action.shape == self._action_shape
            and action.flags.carray
        ):
            action = self._task.encoding.as_array(action, ()).reshape(-1)
        result = self._lanes.step_one(action)
        if self._recorder:
            self._recorder.add(result[-1])
        return result

    def run_here(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For a vector's worker to call: `function` of this environment, in the worker."""
        return function(self, *arguments)

    def render(self) -> Any:
        if self._recorder is None:
            return None
        lanes = self._lanes or Lanes(self._task, [np.random.default_rng(0)], 1)
        return self._recorder.draw(lanes.hidden(), 0)


class MultiPacketHARQOneBitEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQEnv` with ACK/NACK feedback alone: the AMIs are hidden.

    ## Observations

    k1/K, k2/K, then the last block's ACKs of head and next. `history=n` appends the transmitter's
    own last n blocks, newest first, each as (mode + 1)/4, p, ack_head, ack_next. Blocks from before
    the reset are all zero.

    Actions, reward, start, end and the other arguments are those of `MultiPacketHARQEnv`.
    """

    _env_id = ONE_BIT


class MultiPacketHARQRateEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQEnv` with link adaptation: each new packet's rate follows a channel report.

    ## Actions

    A mode, a share and one of the n `rates`, for the packet that the block sends for the first
    time. With nothing pending only the rate counts. `encode("ts", 0.3, rate=5.0)` translates.

    | `actions=` | Space | The rate's index |
    |---|---|---|
    | "share" | Box(-1, 1, (2,)) | the last coordinate, cut into n even bands |
    | "scores" | Box(-1, 1, (5,)) | the same |
    | "discrete" | Discrete(32 n) | action mod n; the rest, action // n, is as for a fixed rate |

    With `joint="none"` the rate is the whole action: Discrete(n) by default, or Box(-1, 1, (1,)).

    ## Observations

    k1/K, k2/K, I1/R1, I2/R2; the rates of head and next, each over the highest or 0 for no packet;
    and the report for the coming block, as (dB + 40) / 110. With K=1 there is no AMI, and the third
    entry is the last block's ACK. `show_snr` adds a last entry.

    ## Reward

    Each decoded packet pays its own rate. `info` also holds the block's `report` (linear),
    `rate_head` and `rate_next` (0 if not sent), and the new packet's `rate_index` (-1 if none).

    ## Arguments

    `rates`, by default 0.5 to 12 in steps of 0.5; `csi_correlation`, by default 0.9; `max_rounds`,
    by default 2; and those of `MultiPacketHARQEnv` but for `rate`, `fading`, `snr_file`,
    `correlation` and `feedback_bits`.
    """

    _env_id = RATE


class MultiPacketHARQRateOneBitEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQRateEnv` with the report and ACK/NACK alone: the AMIs are hidden.

    ## Observations

    The last block's ACKs of head and next take the place of the AMIs. `history=n` appends the last
    n blocks, newest first, each as (mode + 1)/4, p, ack_head, ack_next, its report and its new
    packet's rate.
    """

    _env_id = RATE_ONE_BIT
