"""What run folders and zips of earlier releases need in order to open, and nothing else."""

import sys
from types import ModuleType
from typing import Any

from harq_agents.recipes import FEEDBACK

_WITHOUT_INFORMED_CRITIC = {"informed_critic": False, "pomdp_gae_lambda": 0.0, "pomdp_gamma": 1.0}
# By agent and kind of feedback: keys that its recipe gained, with the values that held until then.
_ADDED_KEYS: dict[tuple[str, str], dict[str, Any]] = {
    ("td3", "multi-bit"): {"actor_search": 0.0},
    ("hybrid-ppo", "rate"): _WITHOUT_INFORMED_CRITIC,
    ("hybrid-ppo", "rate-one-bit"): _WITHOUT_INFORMED_CRITIC,
}


def added_keys(agent: str, env_id: str) -> dict[str, Any]:
    """Return the keys that a stored recipe may lack, with the values under which it then ran."""
    return dict(_ADDED_KEYS.get((agent, FEEDBACK.get(env_id, "")), {}))


def upgraded_record(record: dict[str, Any]) -> dict[str, Any]:
    """Return a run's record as this release would have written it."""
    recipe = added_keys(record["agent"], record["env_id"]) | record["recipe"]
    env_kwargs = record["env_kwargs"]
    if "snr_trace" in env_kwargs:
        # Every trace was faded by default, even a log that fades already.
        env_kwargs = {"fading": "rayleigh"} | env_kwargs
    return {"max_outage": None} | record | {"recipe": recipe, "env_kwargs": env_kwargs}


class _LateAdamModule(ModuleType):
    """Earlier zips name the optimizer `harq_agents.late_adam.LateAdam`, which acted as Adam does.

    Stable-Baselines3's own `load` imports that name.
    """

    def __getattr__(self, name: str) -> Any:
        if name != "LateAdam":
            raise AttributeError(name)
        import torch  # only now, since it takes seconds

        return torch.optim.Adam


def install() -> None:
    name = "harq_agents.late_adam"
    sys.modules[name] = _LateAdamModule(name)
