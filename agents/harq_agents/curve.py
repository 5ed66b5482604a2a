"""Learning curves of the policy's true score, where SB3 would log noisy episode returns."""

import time
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from harq_agents.past import policy_of
from harq_gym._runtime import checks
from harq_gym.any_task import Definition, any_task_of
from harq_gym.scoring import quick_estimate, quick_figures


class ExactScoreCallback(BaseCallback):
    """Scores the deterministic policy every `every` steps and when training ends.

    `curve` collects {steps, throughput, outage, reward, exact}, and SB3's logger gets the figures
    under `score/`. On a problem the figures are the problem's own. Points come from a linear solve
    on a coarse grid, through `env`'s wrappers and the model's `VecNormalize`. Where that cannot be
    done the policy is simulated briefly, and `exact` is False. Scoring draws on none of the
    learner's random numbers, so it changes nothing that is learned.

    Args:
        env: The environment to score on. It may be the one that the model trains on.
        every: The steps between two points.

    Example:
        >>> from stable_baselines3 import PPO
        >>> env = gym.make("MultiPacketHARQ-v0", max_rounds=2)
        >>> scores = harq_agents.ExactScoreCallback(env, every=1000)
        >>> _ = PPO("MlpPolicy", env, n_steps=64).learn(64, callback=scores)
        >>> scores.curve[-1]["steps"]
        64
    """

    def __init__(self, env: Any, every: int = 100_000) -> None:
        super().__init__()
        self._is_problem = isinstance(any_task_of(env), Definition)
        self._env = env
        self.every = checks.integer("every", every, 1, 10**12)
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
        wall = time.perf_counter()
        cpu = time.process_time()
        estimate = quick_figures if self._is_problem else quick_estimate
        score: Any = estimate(policy_of(self.model), self._env)
        names = score.figures.values if self._is_problem else ("throughput", "outage", "reward")
        figures = {name: float(getattr(score, name)) for name in names}
        steps = self.model.num_timesteps
        self.curve.append({"steps": steps, **figures, "exact": score.exact})
        for name, value in figures.items():
            self.logger.record(f"score/{name}", value)
        self.logger.dump(steps)
        self.wall_seconds += time.perf_counter() - wall
        self.cpu_seconds += time.process_time() - cpu
