"""Gymnasium environments for multi-packet HARQ, with the exact optimum to compare against."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

import gymnasium as _gym

from harq_gym import phy as _phy  # noqa: F401  (enters its code among those a Link can name)
from harq_gym.checks import InputError

if TYPE_CHECKING:
    from harq_gym.baselines.adaptive import adaptive_policy
    from harq_gym.baselines.belief_filter import BeliefFilter
    from harq_gym.baselines.belief_mdp import belief_mdp_policy
    from harq_gym.baselines.export import export_mdp
    from harq_gym.baselines.fixed import conventional_policy, fixed_policy
    from harq_gym.baselines.ideal_link import ideal_link_policy
    from harq_gym.baselines.solution import Solution
    from harq_gym.baselines.solving import optimal_policy, solve
    from harq_gym.baselines.unique_action import unique_action_policy
    from harq_gym.exact.grid import PAPER_GRID, Grid
    from harq_gym.link.fading import register_fading
    from harq_gym.link.parameters import Link
    from harq_gym.scoring.comparison import compare
    from harq_gym.scoring.evaluation import evaluate
    from harq_gym.scoring.regrets import RecordRegret
    from harq_gym.scoring.score import Score
    from harq_gym.scoring.simulation import simulate
    from harq_gym.scoring.snr_needed import snr_needed
    from harq_gym.scoring.sweeping import sweep

__version__ = "0.1.0"

__all__ = [
    "PAPER_GRID",
    "BeliefFilter",
    "Grid",
    "InputError",
    "Link",
    "RecordRegret",
    "Score",
    "Solution",
    "adaptive_policy",
    "belief_mdp_policy",
    "compare",
    "conventional_policy",
    "evaluate",
    "export_mdp",
    "fixed_policy",
    "ideal_link_policy",
    "optimal_policy",
    "register_fading",
    "simulate",
    "snr_needed",
    "solve",
    "sweep",
    "unique_action_policy",
]

# Loaded on first use, so that registering the environments costs no numba or scipy import.
_HOMES = {
    "baselines.adaptive": ("adaptive_policy",),
    "baselines.belief_filter": ("BeliefFilter",),
    "baselines.fixed": ("conventional_policy", "fixed_policy"),
    "baselines.ideal_link": ("ideal_link_policy",),
    "baselines.export": ("export_mdp",),
    "baselines.belief_mdp": ("belief_mdp_policy",),
    "baselines.unique_action": ("unique_action_policy",),
    "baselines.solution": ("Solution",),
    "baselines.solving": ("optimal_policy", "solve"),
    "exact.grid": ("PAPER_GRID", "Grid"),
    "link.fading": ("register_fading",),
    "link.parameters": ("Link",),
    "scoring.comparison": ("compare",),
    "scoring.sweeping": ("sweep",),
    "scoring.evaluation": ("evaluate",),
    "scoring.score": ("Score",),
    "scoring.regrets": ("RecordRegret",),
    "scoring.simulation": ("simulate",),
    "scoring.snr_needed": ("snr_needed",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"harq_gym.{home}"), name)
    raise AttributeError(f"module 'harq_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


for _name in ("MultiPacketHARQ", "MultiPacketHARQOneBit"):
    _gym.register(
        id=f"{_name}-v0",
        entry_point=f"harq_gym.envs.single:{_name}Env",
        vector_entry_point=f"harq_gym.envs.vector:{_name}VectorEnv",
        max_episode_steps=1000,
        # The environments make these checks themselves, and each wrapper costs a tenth of a step.
        order_enforce=False,
        disable_env_checker=True,
    )
