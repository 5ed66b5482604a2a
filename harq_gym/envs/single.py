"""The two Gymnasium environments."""

from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from harq_gym._types import Array
from harq_gym.envs.kernel import step_one_lane
from harq_gym.envs.rendering import RENDER_METADATA, Recorder
from harq_gym.envs.task import ActsOnTask, Task
from harq_gym.link.stream import SnrStream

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
    With `correlation`, also the last block's SNR, as 1 - exp(-snr / mean).

    ## Reward

    R for each packet decoded in the block, less `loss_penalty` for a lost one. `info` holds `snr`
    (linear), `mode` and `p` as applied, `ack_head`, `ack_next` and `lost`.

    ## Start and end

    Nothing is pending at the start. The task never terminates; `gym.make` truncates at 1000 blocks.

    ## Arguments

    Those of `harq_gym.Link`; `actions`; `feedback_bits`, which rounds each AMI to the middle of one
    of 2^b even levels; and `render_mode`, "ansi" or "rgb_array".
    """

    metadata = dict(RENDER_METADATA)  # noqa: RUF012
    _one_bit: ClassVar[bool] = False

    def __init__(self, *, render_mode: str | None = None, **arguments: Any) -> None:
        self._task = task = Task.from_arguments(self._one_bit, **arguments)
        self.observation_space = task.observation_space()
        self.action_space = task.encoding.space()
        self.render_mode = render_mode
        self._recorder = None if render_mode is None else Recorder(render_mode, task.link)

        self._state, self._history = task.idle_lanes(1)
        self._scratch = np.zeros((7, 1))
        self._stream: SnrStream | None = None
        # Looked up once: a step is about a microsecond.
        self._settings, self._curve = task.settings(), task.link._curve
        self._action_shape, self._observation_size = task.encoding.shape, task.observation_size

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        if self._stream is None or self._stream.rngs[0] is not self.np_random:
            self._stream = SnrStream(self.link._channel, [self.np_random], 1)
        self._state, self._history = self._task.idle_lanes(1)
        if self._recorder:
            self._recorder.clear()
        return self._task.observe(self._state, self._stream.last)[0], {}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        stream = self._stream
        if stream is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not (
            type(action) is np.ndarray
            and action.dtype is _FLOAT32
            and action.shape == self._action_shape
            and action.flags.carray
        ):
            action = self._task.encoding.as_array(action, ()).reshape(-1)

        obs = np.empty(self._observation_size, _FLOAT32)
        valid, reward, p, snr, mode, lost, ack_head, ack_next = step_one_lane(
            self._settings, self._curve, self._state, self._history, stream.rows, stream.cursor,
            action, obs, self._scratch,
        )  # fmt: skip
        if not valid:
            raise self._task.encoding.invalid()
        stream.advance()

        info = {
            "snr": snr,
            "mode": mode,
            "p": p,
            "ack_head": ack_head,
            "ack_next": ack_next,
            "lost": lost,
        }
        if self._recorder:
            self._recorder.add(info)
        return obs, reward, False, False, info

    def _hidden_state(self) -> tuple[Array, Array]:
        """A copy of the link's state and the last SNR, for scoring."""
        if self._stream is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        return self._state.copy(), self._stream.last

    def render(self) -> Any:
        return self._recorder.draw(self._state, 0) if self._recorder else None


class MultiPacketHARQOneBitEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQEnv` with ACK/NACK feedback alone: the AMIs are hidden.

    ## Observations

    k1/K, k2/K, then the last block's ACKs of head and next. `history=n` appends the transmitter's
    own last n blocks, newest first, each as (mode + 1)/4, p, ack_head, ack_next. Blocks from before
    the reset are all zero.

    Actions, reward, start, end and the other arguments are those of `MultiPacketHARQEnv`.
    """

    _one_bit = True
