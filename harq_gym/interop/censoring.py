"""The link as the wrappers of a scored policy meet it.

They learn only what the transmitter could know, and no sooner than it would. So they get neither a
block's SNR nor the hidden state, and each outcome only as its feedback arrives.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from harq_gym._runtime import Array, InputError
from harq_gym.envs.base import without_snr
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.envs.task import Task

OUTCOMES = ("ack_head", "ack_next", "lost")  # the other keys of `info` are known before the block


class FeedbackInFlight:
    """The outcomes of one lane's last N - 1 blocks. At the start of an episode they are zeros."""

    def __init__(self, task: Task) -> None:
        nothing = {key: task.empty_info[key] for key in OUTCOMES}
        self._queue = deque([(0.0, nothing)] * (task.link.harq_processes - 1))

    def exchange(self, reward: Any, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Take in the block just sent. Return its `info` with the outcome that arrives now."""
        self._queue.append((reward, {key: info[key] for key in OUTCOMES}))
        late_reward, late_outcomes = self._queue.popleft()
        return late_reward, info | late_outcomes


class CensoredEnv(MultiPacketHARQEnv):
    """The environment beneath the copies of a user's wrappers."""

    _may_run_a_reserved_link = True  # `stack_of` has checked that

    def __init__(self, task: Task, may_set_snr: bool) -> None:
        self._set_up(task, None)
        self._may_set_snr = may_set_snr

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        if "snr_db" in (options or ()) and not self._may_set_snr:
            raise InputError("a wrapper cannot set snr_db: the channel is the benchmark's")
        obs, info = super().reset(seed=seed, options=options)
        self._in_flight = FeedbackInFlight(self.task)
        return obs, without_snr(info)

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self._send(action)
        reward, info = self._in_flight.exchange(reward, info)
        return obs, reward, terminated, truncated, without_snr(info)

    def _send(self, action: Any) -> Any:
        """Send a block, and return the whole truth about it."""
        try:
            return super().step(action)
        except InputError as error:
            raise bad_action(error) from None

    def hidden(self) -> NoReturn:
        raise _unfair("reads the link's hidden state")

    def __getstate__(self) -> NoReturn:
        raise _unfair("copies the link, and so the SNRs of its coming blocks")


@contextmanager
def explaining_missing_snr() -> Iterator[None]:
    """Turn the `KeyError` of a wrapper that looks for a block's SNR into a refusal."""
    try:
        yield
    except KeyError as error:
        if error.args != ("snr",):
            raise
        raise _unfair('reads info["snr"]') from error


def bad_action(error: InputError) -> InputError:
    return InputError(f"policy gave a bad action: {error}")


def _unfair(deed: str) -> InputError:
    return InputError(
        f"a wrapper of env {deed}, but a scored policy may know only what the transmitter could; "
        "score the env without that wrapper"
    )
