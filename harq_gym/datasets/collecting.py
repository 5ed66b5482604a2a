"""`collect`: a policy's episodes as a Minari dataset."""

import pickle
import random
import sys
import warnings
from typing import Any

import numpy as np

from harq_gym import __version__
from harq_gym._runtime import Progress, checks
from harq_gym.datasets.exploring import NEVER_SAMPLING
from harq_gym.datasets.families import Family, family_of
from harq_gym.datasets.playing import Settings, episodes_of
from harq_gym.datasets.specs import spec_of
from harq_gym.datasets.storage import check_is_free, drafting
from harq_gym.interop.steps.classify import Classified, PolicyKind
from harq_gym.interop.steps.randomness import own_randomness

# A score with the same seed must not meet the very channel that a learner was shown.
_OWN_STREAM = 4


def collect(
    policy: Any,
    env: Any,
    *,
    steps: int,
    dataset_id: str,
    epsilon: float = 0.0,
    seed: int | None = 0,
    deterministic: bool = True,
    reference_scores: bool = True,
) -> Any:
    """Store a policy's episodes as a local Minari dataset. It needs the extra `datasets`.

    The policy acts through the wrappers of `env`, but the dataset holds the observations, actions
    and rewards of the environment beneath them. Its `infos` lack the SNR, and no seed is stored.
    As always in Minari, `infos[key][0]` is of the reset, and `infos[key][t + 1]` goes with
    `actions[t]`. Beside the environment's own keys there are these:

    - "cost": a problem's cost, or the packets that a link lost.
    - "explored": whether the action was drawn at random.
    - "action_probability", with discrete actions: that of the action taken, `epsilon` included.
    - "action_density", in a `Box`: the same as a density. It is infinite at an action that has a
      probability of its own, such as a deterministic policy's.

    The last two are left out unless they are known. They are known for a policy that is a function
    of its observation and `state`, for the mixtures of `solve`, and for a model of
    Stable-Baselines3 that samples without wrappers, memory or gSDE.

    Args:
        policy: As for `evaluate`.
        env: As for `evaluate`. An episode lasts for its time limit, or else for 1000 steps.
        steps: How many to store. The last episode is cut short if need be.
        dataset_id: Such as "harq/mine-v0". An existing dataset is never overwritten.
        epsilon: The probability that an action is replaced by a uniform draw from the action space.
        seed: Of the channel, the exploration and the policy. None gives new data each time.
        deterministic: Passed to the policy's `predict`.
        reference_scores: Store the two ends of gap closed, as returns of a whole episode, so that
            `minari.get_normalized_score` gives gap closed. That solves `env`, which may take long.
            Where there is no gap, none are stored.

    Returns:
        The `minari.MinariDataset`.

    Example:
        >>> env = gym.make("MultiPacketHARQ-v0", max_rounds=2, actions="discrete")
        >>> policy = harq_gym.conventional_policy(env)
        >>> data = harq_gym.collect(policy, env, steps=2000, dataset_id="example-v0", epsilon=0.32)
        >>> print(data.total_episodes, f"{data[0].infos['action_probability'].max():.2f}")
        2 0.69
    """
    settings = Settings(
        steps=checks.integer("steps", steps, 1, 10**12),
        epsilon=checks.real("epsilon", epsilon, 0, 1),
        seeds=_seeds(seed),
    )
    wants_references = checks.flag("reference_scores", reference_scores)
    check_is_free(dataset_id)
    family = family_of(policy, env, checks.flag("deterministic", deterministic))
    spec = spec_of(family.actor.wrapping)
    metadata = _description(policy, settings.epsilon)

    policy_seed = int(settings.seeds.generate_state(1)[0])
    with own_randomness(policy_seed):
        classified = family.classified()
    if wants_references:
        metadata |= _reference_scores(family)

    bare = family.actor.wrapping.make_env()
    while True:
        with (
            own_randomness(policy_seed),
            drafting(bare.observation_space, bare.action_space, spec) as draft,
            Progress("collecting", settings.steps) as progress,
        ):
            generators = _global_generators()
            draft.add(episodes_of(family, classified, settings, progress))
            # The trials may have missed a memory, or a random choice, that only rare steps show.
            if classified.actor.has_changed():
                classified = Classified(family.actor, PolicyKind.STATEFUL)
            elif classified.kind in NEVER_SAMPLING and _global_generators() != generators:
                classified = classified._replace(kind=PolicyKind.STOCHASTIC)
            else:
                return draft.publish(dataset_id, metadata)


def _global_generators() -> bytes:
    """Return the states of the generators that `own_randomness` seeds."""
    torch: Any = sys.modules.get("torch")
    of_torch = torch and torch.get_rng_state().numpy()
    return pickle.dumps((random.getstate(), np.random.get_state(), of_torch))  # noqa: NPY002


def _seeds(seed: Any) -> np.random.SeedSequence:
    entropy = None if seed is None else checks.integer("seed", seed, 0, 2**128)
    return np.random.SeedSequence(entropy, spawn_key=(_OWN_STREAM,))


def _description(policy: Any, epsilon: float) -> dict[str, Any]:
    name = getattr(policy, "__name__", type(policy).__name__)
    return {
        "algorithm_name": name,
        "description": f"Episodes of {name} with epsilon={epsilon:g}, from harq_gym.collect.",
        "epsilon": epsilon,
        "requirements": [f"harq-gym>={__version__}"],
    }


def _reference_scores(family: Family) -> dict[str, float]:
    with Progress("finding the reference scores"):
        ends = family.ends_of_gap()
    if isinstance(ends, str):
        warnings.warn(f"the dataset gets no reference scores: {ends}", stacklevel=3)
        return {}
    lowest, highest = ends
    length = family.episode_length
    return {"ref_min_score": float(lowest * length), "ref_max_score": float(highest * length)}
