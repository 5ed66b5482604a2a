"""What benchmark results of earlier releases need in order to open, and nothing else."""

from collections.abc import Mapping
from typing import Any

from harq_agents._compat import added_keys
from harq_train.benchmark.tasks import TASKS

Result = dict[str, Any]

# In these versions the trainer read each lane's true mean SNR for these agents.
_PRIVILEGED_VERSIONS = ("0.1.", "0.2.", "0.3.")
_OF_SB3 = ("ppo", "sac", "td3", "dqn", "recurrent-ppo", "hybrid-ppo")


def upgraded(result: Result) -> Result:
    """Return a job's result with every key that is read today. A figure not measured is None."""
    if "agent" not in result:  # a task's references
        return {"simple_policies": {}} | result
    result = result | {"recipe": _added_keys_of(result) | result["recipe"]}
    if "trials" in result:
        result["trials"] = [{"outage": None} | trial for trial in result["trials"]]
    return result


def values_to_keep(run: Result) -> dict[str, Any]:
    """Return the keys that this run's recipe gained later, where it still has the earlier values.

    A benchmark that was begun before those keys carries on with the same recipe.
    """
    earlier = _added_keys_of(run)
    return earlier if earlier.items() <= run["recipe"].items() else {}


def was_privileged(run: Mapping[str, Any], agent: str) -> bool:
    """Return whether the trainer shifted this run's rewards by a mean SNR that the task varies."""
    is_old = run["versions"].get("harq-gym", "").startswith(_PRIVILEGED_VERSIONS)
    was_shifted = agent in _OF_SB3 and "trials" not in run
    return is_old and was_shifted and bool(TASKS[run["task"]].snr_spread_db)


def _added_keys_of(run: Result) -> dict[str, Any]:
    return added_keys(run["agent"], TASKS[run["task"]].env_id)
