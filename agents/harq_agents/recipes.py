"""Each agent's hyperparameters, read from `recipes.toml` and checked."""

import math
import tomllib
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

_TABLES = tomllib.loads(files("harq_agents").joinpath("recipes.toml").read_text("utf-8"))

AGENTS = (
    "ppo", "sac", "td3", "dqn", "recurrent-ppo", "hybrid-ppo", "fitted-q", "model-based",
    "memory-ppo",
)  # fmt: skip
FEEDBACK = {
    "MultiPacketHARQ-v0": "multi-bit",
    "MultiPacketHARQOneBit-v0": "one-bit",
    "MultiPacketHARQRate-v0": "rate",
    "MultiPacketHARQRateOneBit-v0": "rate-one-bit",
    "MultiPacketHARQDeadline-v0": "deadline",
    "MultiPacketHARQDeadlineOneBit-v0": "deadline",
}
ENV_ARGUMENTS = ("actions", "history")

_ENCODINGS = {
    "ppo": ("share", "scores", "discrete"),
    "sac": ("share", "scores"),
    "td3": ("share", "scores"),
    "dqn": ("discrete",),
    "recurrent-ppo": ("share", "scores", "discrete"),
    "hybrid-ppo": ("scores",),
    "memory-ppo": ("scores",),
    "fitted-q": ("scores",),
    "model-based": ("scores", "share", "discrete"),
}
_ACTIVATIONS = ("relu", "tanh")
_INTEGERS = {
    "steps": (1, 10**12),
    "lanes": (1, 2**16),
    "leg_blocks": (8, 10**6),
    "checked_blocks": (1, 10**6),
    "history": (0, 64),
    "width": (1, 4096),
    "share_width": (1, 256),
    "depth": (1, 16),
    "lstm_size": (1, 4096),
    "ami_bins": (1, 256),
    "report_bins": (1, 256),
    "n_steps": (2, 2**16),
    "n_epochs": (1, 1000),
    "batch_size": (2, 2**20),
    "buffer_size": (1, 10**8),
    "learning_starts": (0, 10**12),
    "gradient_steps": (1, 10**4),
}
_REALS = {
    "learning_rate": (1e-9, 1),
    "gamma": (0, 1),
    "margin": (0, 100),
    "gae_lambda": (0, 1),
    "pomdp_gae_lambda": (0, 1),
    "pomdp_gamma": (0, 1),
    "clip_range": (1e-6, 10),
    "ent_coef": (0, 10),
    "final_ent_coef": (0, 10),
    "log_std_init": (-5, 2),
    "joint_bias": (-10, 10),
    "share_entropy": (0, 10),
    "least_std": (1e-3, 2),
    "temperature": (1e-6, 10),
    "final_temperature": (1e-6, 10),
    "epsilon": (0, 1),
    "actor_search": (0, 100),
    "tau": (1e-6, 1),
    "action_noise": (0, 2),
    "target_policy_noise": (0, 2),
    "exploration_fraction": (1e-6, 1),
    "exploration_final_eps": (0, 1),
}
_FLAGS = ("log_need", "informed_critic")
_LARGEST_ROLLOUT = 2**24


def recipe(agent: str, env_id: str, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """An agent's hyperparameters on an environment.

    Args:
        agent: One of `AGENTS`.
        env_id: The environment's id.
        overrides: Values to change. An unknown key or a value out of range is refused.

    Returns:
        A flat dictionary of JSON values.

    Example:
        >>> harq_agents.recipe("ppo", "MultiPacketHARQOneBit-v0", {"history": 4})["history"]
        4
    """
    # Here, so that listing AGENTS does not import Gymnasium.
    from harq_agents.memory import check_memory
    from harq_gym._runtime import checks
    from harq_gym.registry import without_task_id

    env_id, _ = without_task_id(env_id, {})
    table = _TABLES[checks.choice("agent", agent, AGENTS)]
    feedback = FEEDBACK[checked_env_id(env_id)]
    if feedback not in table:
        usable = " or ".join(name for name, kind in FEEDBACK.items() if kind in table)
        raise checks.InputError(f"agent {agent!r} is for {usable}, not {env_id}")
    values = {name: value for name, value in table.items() if name not in FEEDBACK.values()}
    values |= table[feedback]
    if feedback == "deadline":  # a problem has one encoding of its actions
        del values["actions"]

    if not isinstance(overrides, Mapping | None):
        raise checks.InputError(f"overrides must map recipe keys to values, got {overrides!r}")
    for name, value in (overrides or {}).items():
        if name not in values:
            keys = ", ".join(values)
            raise checks.InputError(
                f"{name!r} is not in {agent}'s {feedback} recipe, which has {keys}"
            )
        if name in _INTEGERS:
            values[name] = checks.integer(name, value, *_INTEGERS[name])
        elif name in _REALS:
            values[name] = checks.real(name, value, *_REALS[name])
        elif name == "actions":
            values[name] = checks.choice(f"actions for {agent}", value, _ENCODINGS[agent])
        elif name in _FLAGS:
            values[name] = checks.flag(name, value)
        else:
            values[name] = checks.choice(name, value, _ACTIVATIONS)
    if values["lanes"] * values.get("n_steps", 1) > _LARGEST_ROLLOUT:
        raise checks.InputError(
            f"lanes times n_steps must be at most {_LARGEST_ROLLOUT:,}; lower either"
        )
    check_memory(values)
    return values


def for_budget(values: Mapping[str, Any], blocks: int) -> dict[str, Any]:
    """A recipe for a run of at most `blocks`. The change is split between lanes and updates."""
    lanes = min(max(round(values["lanes"] * math.sqrt(blocks / values["steps"])), 1), blocks)
    fitted = {**values, "lanes": lanes}
    if "learning_starts" in values:
        fitted["learning_starts"] = min(values["learning_starts"], blocks // 4)
    rollout = lanes
    if "n_steps" in values:
        fitted["n_steps"] = min(values["n_steps"], blocks // lanes)
        rollout *= fitted["n_steps"]
        batches = max(values["lanes"] * values["n_steps"] // values["batch_size"], 1)
        fitted["batch_size"] = max(rollout // batches, 2)
    return fitted | {"steps": blocks // rollout * rollout}


def checked_env_id(env_id: Any) -> str:
    """`env_id` without Gymnasium's `module:` prefix, which would import any module it named."""
    from harq_gym._runtime import checks

    name = env_id.removeprefix("harq_gym:") if isinstance(env_id, str) else None
    if name is None or name not in FEEDBACK:
        raise checks.InputError(
            f"env_id must be {' or '.join(map(repr, FEEDBACK))}, or a task's id such as "
            f"'harq/k2-ts-10db-v0', got {env_id!r}"
        )
    return name
