"""Learning curves of the policy's true score, where SB3 would log noisy episode returns."""

import time
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

import harq_gym
from harq_gym import checks
from harq_gym.envs import Actor, Lanes, Task, task_of

_LANES, _BLOCKS = 512, 64  # of a point that has to be simulated


class ExactScoreCallback(BaseCallback):
    """Scores the deterministic policy every `every` steps and when training ends.

    `curve` collects {steps, throughput, outage, reward, exact}, and SB3's logger gets the figures
    under `score/`. Points come from a linear solve on a coarse grid. A policy with memory or a
    one-bit history is simulated briefly instead, and `exact` is then False. Scoring draws on none
    of the learner's random numbers, so it changes nothing that is learned.
    """

    def __init__(self, env: Any, every: int = 100_000) -> None:
        super().__init__()
        self._task, self.every = task_of(env), checks.integer("every", every, 1, 10**12)
        self.curve: list[dict[str, Any]] = []
        self.wall_seconds = self.cpu_seconds = 0.0  # spent on scoring

    def _on_step(self) -> bool:
        return True

    def _on_rollout_start(self) -> None:
        # Here the policy has just been updated with every step counted so far.
        if self.model.num_timesteps // self.every > self._last_scored() // self.every:
            self._add_point()

    def _on_training_end(self) -> None:
        if self.model.num_timesteps != self._last_scored():
            self._add_point()

    def _on_training_start(self) -> None:
        if self.model.num_timesteps < self._last_scored():  # a new run: the count started again
            self.curve = []

    def _last_scored(self) -> int:
        return self.curve[-1]["steps"] if self.curve else 0

    def _add_point(self) -> None:
        wall, cpu = time.perf_counter(), time.process_time()
        (figures, exact), steps = self._figures(), self.model.num_timesteps
        self.curve.append({"steps": steps, **figures, "exact": exact})
        for name, value in figures.items():
            self.logger.record(f"score/{name}", value)
        self.logger.dump(steps)
        self.wall_seconds += time.perf_counter() - wall
        self.cpu_seconds += time.process_time() - cpu

    def _figures(self) -> tuple[dict[str, float], bool]:
        """The policy's throughput, outage and reward, and whether they are exact."""
        blank = np.zeros((1, self._task.observation_size), np.float32)
        if self._task.history or self.model.predict(blank, deterministic=True)[1] is not None:
            return _sampled_figures(self.model, self._task), False
        score = harq_gym.evaluate(self.model, self._task, grid=harq_gym.Grid(48, 1, graded=True))
        names = "throughput", "outage", "reward"
        return {name: float(getattr(score, name)) for name in names}, score.exact


def _sampled_figures(policy: Any, task: Task) -> dict[str, float]:
    """Many lanes for few blocks: `simulate`'s long start-up would cost a second a point."""
    actor, lanes = Actor(policy, task), Lanes(task, [np.random.default_rng(0)], _LANES)
    obs, memory = lanes.restart(np.ones(_LANES, bool)), None
    start_up, counts = max(32, 8 * task.link.max_rounds), []
    for block in range(start_up + _BLOCKS):
        actions, memory = actor.act(obs, memory, starting=block == 0)
        obs, _, info = lanes.step(actions)
        counts.append((info["ack_head"].mean() + info["ack_next"].mean(), info["lost"].mean()))
    delivered, lost = np.mean(counts[start_up:], axis=0).tolist()
    throughput = task.link.rate * delivered
    return {
        "throughput": throughput,
        "outage": lost / (lost + delivered) if lost else 0.0,
        "reward": throughput - task.link.loss_penalty * lost,
    }
