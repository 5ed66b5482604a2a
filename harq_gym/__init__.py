"""Gymnasium environments for multi-packet HARQ, with the exact optimum to compare against."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from harq_gym import _compat  # noqa: F401  (makes old module paths importable)
from harq_gym import phy as _phy  # noqa: F401  (enters its code among those a Link can name)
from harq_gym import registry as _registry
from harq_gym._runtime import InputError

if TYPE_CHECKING:
    from harq_gym.interop.feedback_delay import DelayFeedback
    from harq_gym.link.fading import register_fading
    from harq_gym.link.parameters import Link
    from harq_gym.link.report import Report
    from harq_gym.mdp.export import export_mdp
    from harq_gym.mdp.grid import PAPER_GRID, Grid
    from harq_gym.policies.fixed import fixed_policy
    from harq_gym.policies.olla import olla_policy
    from harq_gym.pomdp.belief_filter import BeliefFilter
    from harq_gym.scoring.comparison import compare
    from harq_gym.scoring.regrets import RecordRegret
    from harq_gym.scoring.score import Score, evaluate, simulate
    from harq_gym.scoring.snr_needed import snr_needed
    from harq_gym.scoring.sweeping import sweep
    from harq_gym.solvers.belief_mdp import belief_mdp_policy
    from harq_gym.solvers.conventional import amc_policy, conventional_policy
    from harq_gym.solvers.ideal_link import ideal_link_policy
    from harq_gym.solvers.snr_policies import adaptive_policy
    from harq_gym.solvers.solution import Solution
    from harq_gym.solvers.solving import optimal_policy, solve
    from harq_gym.solvers.tuning.rules import tuned_olla_policy
    from harq_gym.solvers.unique_action import unique_action_policy

__version__ = "0.4.0"

#: The names of the benchmark's tasks. `gym.make(f"harq/{name}-v0")` makes one.
TASKS = tuple(_registry.NAMED_TASKS)

__all__ = [
    "PAPER_GRID",
    "TASKS",
    "BeliefFilter",
    "DelayFeedback",
    "Grid",
    "InputError",
    "Link",
    "RecordRegret",
    "Report",
    "Score",
    "Solution",
    "adaptive_policy",
    "amc_policy",
    "belief_mdp_policy",
    "compare",
    "conventional_policy",
    "evaluate",
    "export_mdp",
    "fixed_policy",
    "ideal_link_policy",
    "olla_policy",
    "optimal_policy",
    "register_fading",
    "simulate",
    "snr_needed",
    "solve",
    "sweep",
    "tuned_olla_policy",
    "unique_action_policy",
]

# Loaded on first use, so that registering the environments costs no numba or scipy import.
_HOMES = {
    "interop.feedback_delay": ("DelayFeedback",),
    "link.fading": ("register_fading",),
    "link.parameters": ("Link",),
    "link.report": ("Report",),
    "mdp.export": ("export_mdp",),
    "mdp.grid": ("PAPER_GRID", "Grid"),
    "policies.fixed": ("fixed_policy",),
    "policies.olla": ("olla_policy",),
    "pomdp.belief_filter": ("BeliefFilter",),
    "scoring.comparison": ("compare",),
    "scoring.regrets": ("RecordRegret",),
    "scoring.score": ("Score", "evaluate", "simulate"),
    "scoring.snr_needed": ("snr_needed",),
    "scoring.sweeping": ("sweep",),
    "solvers.tuning.rules": ("tuned_olla_policy",),
    "solvers.belief_mdp": ("belief_mdp_policy",),
    "solvers.conventional": ("amc_policy", "conventional_policy"),
    "solvers.ideal_link": ("ideal_link_policy",),
    "solvers.snr_policies": ("adaptive_policy",),
    "solvers.solution": ("Solution",),
    "solvers.solving": ("optimal_policy", "solve"),
    "solvers.unique_action": ("unique_action_policy",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"harq_gym.{home}"), name)
    raise AttributeError(f"module 'harq_gym' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_registry.register_all()
