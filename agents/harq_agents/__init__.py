"""Stable-Baselines3 learners for the harq_gym environments: train, resume and load them."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harq_agents.agent import Agent, load
    from harq_agents.curve import ExactScoreCallback
    from harq_agents.features import HarqFeatures
    from harq_agents.hybrid import HybridPolicy
    from harq_agents.recipes import AGENTS, recipe
    from harq_agents.training import resume, train
    from harq_agents.vec_env import make_vec_env

__all__ = [
    "AGENTS",
    "Agent",
    "ExactScoreCallback",
    "HarqFeatures",
    "HybridPolicy",
    "load",
    "make_vec_env",
    "recipe",
    "resume",
    "train",
]

# Loaded on first use, so that reading a recipe costs no torch or numba import.
_HOMES = {
    "agent": ("Agent", "load"),
    "curve": ("ExactScoreCallback",),
    "features": ("HarqFeatures",),
    "hybrid": ("HybridPolicy",),
    "recipes": ("AGENTS", "recipe"),
    "training": ("resume", "train"),
    "vec_env": ("make_vec_env",),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"harq_agents.{home}"), name)
    raise AttributeError(f"module 'harq_agents' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
