"""From a recipe to a Stable-Baselines3 model, and the recipe's schedules."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from sb3_contrib import RecurrentPPO
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.noise import NormalActionNoise, VectorizedActionNoise
from stable_baselines3.common.utils import ConstantSchedule
from stable_baselines3.common.vec_env import VecEnv, VecNormalize
from torch import nn

from harq_agents.actor_search import add_actor_search
from harq_agents.features import HarqFeatures
from harq_agents.fitted_q import FittedQ, ShareQPolicy
from harq_agents.hybrid import HybridPolicy
from harq_agents.informed_critic import FeaturesWithReports, InformedCriticPolicy, ReportBuffer
from harq_agents.loss_limit import LossPenalty
from harq_agents.model_based.learner import EstimatePolicy, ModelBased, rules_of
from harq_agents.past import PastFeatures, WithPast
from harq_agents.rate_features import RateFeatures
from harq_agents.rate_hybrid import RateHybridPolicy
from harq_agents.rate_q import RateQPolicy
from harq_agents.rewards import CentredReward, typical_rate
from harq_agents.rounds import LearnsInRounds
from harq_agents.turns import TurnBuffer
from harq_gym import InputError
from harq_gym.any_task import Definition, any_task_of
from harq_gym.interop import task_of
from harq_gym.link import SNR_DB_LIMITS, Link
from harq_gym.solvers import GAUSS_MARKOV, csi_case

Recipe = dict[str, Any]

_ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh}
_ON_POLICY = ("n_steps", "n_epochs", "gae_lambda", "clip_range", "ent_coef")
_OFF_POLICY = ("buffer_size", "learning_starts", "gradient_steps", "tau")


def build_model(
    agent: str, recipe: Recipe, env: VecEnv, seed: int, max_outage: float | None = None
) -> BaseAlgorithm:
    """An untrained model. Only `recipe` shapes it, so a stored run outlives today's defaults."""
    if max_outage is not None:
        env = LossPenalty(env, max_outage, recipe.get("margin", 0.0))
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)  # the CPU's alone, unlike torch.manual_seed
        return _BUILDERS[agent](recipe, env)


def _pick(recipe: Recipe, *names: str) -> Recipe:
    return {name: recipe[name] for name in names}


def _features(recipe: Recipe, env: VecEnv) -> dict[str, Any]:
    """The arguments of `HarqFeatures`, or of `RateFeatures`."""
    task = task_of(env)
    if task.link.rates:
        return task.describe("rates", "max_rounds", "show_snr") | {
            "unit": typical_rate(task.link),
            "shows_amis": task.feedback.shows_amis,
            "bins": recipe["report_bins"],
        }
    features = {
        "max_rounds": task.link.max_rounds,
        "ami_bins": recipe.get("ami_bins", 1),
        "log_need": recipe.get("log_need", False),
    }
    low, high = task.link.parts.mean.distribution[0][[0, -1]].clip(*SNR_DB_LIMITS).tolist()
    return features | ({"snr_range": (low, high)} if task.show_snr and low < high else {})


def _arguments(recipe: Recipe, env: VecEnv, *names: str, **policy_kwargs: Any) -> dict[str, Any]:
    """What every algorithm takes, with the recipe's `names` passed on under SB3's own spelling."""
    policy_kwargs |= {
        "net_arch": [recipe["width"]] * recipe["depth"],
        "activation_fn": _ACTIVATIONS[recipe["activation"]],
        "optimizer_kwargs": {"fused": True},
    }
    task = any_task_of(env)
    if isinstance(task, Definition):
        # Nothing is known of its rewards' size. A rare loss matters, so no reward is clipped.
        env = VecNormalize(env, norm_obs=False, clip_reward=np.inf, gamma=recipe["gamma"])
    else:
        features = RateFeatures if task.link.rates else HarqFeatures
        policy_kwargs["features_extractor_class"] = features
        policy_kwargs["features_extractor_kwargs"] = _features(recipe, env)
        env = CentredReward(env)
    shared = _pick(recipe, "learning_rate", "gamma", "batch_size", *names)
    return {"env": env, "policy_kwargs": policy_kwargs, "device": "cpu", **shared}


def _on_policy(recipe: Recipe, env: VecEnv, **policy_kwargs: Any) -> dict[str, Any]:
    policy_kwargs["log_std_init"] = recipe["log_std_init"]
    arguments = _arguments(recipe, env, *_ON_POLICY, **policy_kwargs)
    return arguments | {"batch_size": min(recipe["batch_size"], recipe["n_steps"] * env.num_envs)}


def _ppo(recipe: Recipe, env: VecEnv) -> PPO:
    return PPO("MlpPolicy", **_on_policy(recipe, env))


def _hybrid_ppo(recipe: Recipe, env: VecEnv) -> PPO:
    arguments = _hybrid_arguments(recipe, env)
    link = task_of(env).link
    if not _report_hides_the_trend(link):
        return PPO(**arguments)
    # A packet may still tell of blocks that no report has reached, so trust the critic less.
    arguments["gae_lambda"] = max(recipe["gae_lambda"], recipe["pomdp_gae_lambda"])
    arguments["gamma"] = min(recipe["gamma"], recipe["pomdp_gamma"])
    if not recipe["informed_critic"]:
        return PPO(**arguments)
    arguments["policy"] = InformedCriticPolicy
    arguments["policy_kwargs"]["features_extractor_class"] = FeaturesWithReports
    arguments["rollout_buffer_class"] = ReportBuffer
    arguments["rollout_buffer_kwargs"] = {"processes": link.harq_processes}
    model = PPO(**arguments)
    assert isinstance(model.rollout_buffer, ReportBuffer)
    model.rollout_buffer.critic = model.policy.predict_values
    return model


def _report_hides_the_trend(link: Link) -> bool:
    """Return whether the past tells more of the coming blocks than the newest report does."""
    return bool(link.rates) and link.parts.channel.has_memory and csi_case(link) != GAUSS_MARKOV


def _memory_ppo(recipe: Recipe, env: VecEnv) -> PPO:
    """`hybrid-ppo`, with its features inside `PastFeatures`."""
    arguments = _hybrid_arguments(recipe, env)
    network = arguments["policy_kwargs"]
    task = task_of(env)
    link = task.link
    has_reports_to_keep = link.rates and link.parts.channel.has_memory
    present = network["features_extractor_class"]
    of_past: dict[str, Any] = {
        "names": task.observation_names,
        "present": present(env.observation_space, **network["features_extractor_kwargs"]),
        "lag_of_last_turn": link.harq_processes - link.csi_delay if has_reports_to_keep else None,
    }
    network |= {"features_extractor_class": PastFeatures, "features_extractor_kwargs": of_past}
    lanes = WithPast(arguments["env"], PastFeatures(task.observation_space(), **of_past))
    arguments["env"] = lanes
    model = PPO(**arguments)
    assert isinstance(model.policy.features_extractor, PastFeatures)
    lanes.features = model.policy.features_extractor
    return model


def _hybrid_arguments(recipe: Recipe, env: VecEnv) -> dict[str, Any]:
    exploration = _pick(recipe, "joint_bias", "share_entropy", "least_std")
    link = task_of(env).link
    if not link.rates:
        return {"policy": HybridPolicy, **_on_policy(recipe, env, **exploration)}
    arguments = _on_policy(recipe, env, **exploration, **_scale_of_rates(link))
    if link.harq_processes > 1:
        arguments["rollout_buffer_class"] = TurnBuffer
        arguments["rollout_buffer_kwargs"] = {"processes": link.harq_processes}
    return {"policy": RateHybridPolicy, **arguments}


def _scale_of_rates(link: Link) -> dict[str, float]:
    """Where a typical rate lies on the action's last coordinate, and how far that rate moves it."""
    ascending = sorted(link.offered_rates)
    unit = typical_rate(link)
    if np.abs(np.subtract(ascending, link.offered_rates)).max() > unit / 10:
        raise InputError("hybrid-ppo takes neighbours in rates to be alike, so sort the rates")
    count = len(ascending)
    low, centre, high = np.interp(
        [unit / 2, unit, 1.5 * unit], ascending, (np.arange(count) + 0.5) * 2 / count - 1
    )
    return {"rate_centre": float(centre), "rate_scale": float(max(high - low, 4 / count))}


def _recurrent_ppo(recipe: Recipe, env: VecEnv) -> RecurrentPPO:
    arguments = _on_policy(recipe, env, lstm_hidden_size=recipe["lstm_size"])
    return RecurrentPPO("MlpLstmPolicy", **arguments)


def _sac(recipe: Recipe, env: VecEnv) -> SAC:
    return SAC("MlpPolicy", **_arguments(recipe, env, *_OFF_POLICY, "ent_coef"))


class _LaneNoise(VectorizedActionNoise):
    """Gaussian action noise for all lanes in one draw, where SB3 would loop over them."""

    def __init__(self, env: VecEnv, std: float) -> None:
        assert env.action_space.shape is not None
        zeros = np.zeros((env.num_envs, *env.action_space.shape))
        super().__init__(NormalActionNoise(zeros, zeros + std), n_envs=1)

    def __call__(self) -> np.ndarray:
        return self.base_noise()


def _td3(recipe: Recipe, env: VecEnv) -> TD3:
    arguments = _arguments(recipe, env, *_OFF_POLICY, "target_policy_noise")
    model = TD3("MlpPolicy", action_noise=_LaneNoise(env, recipe["action_noise"]), **arguments)
    if recipe.get("actor_search"):
        add_actor_search(model, recipe["actor_search"])
    return model


def _dqn(recipe: Recipe, env: VecEnv) -> DQN:
    arguments = _arguments(recipe, env, *_OFF_POLICY, "exploration_final_eps")
    return DQN("MlpPolicy", train_freq=1, target_update_interval=env.num_envs, **arguments)


def _fitted_q(recipe: Recipe, env: VecEnv) -> FittedQ:
    task = task_of(env)
    network = _pick(recipe, "width", "share_width") | {"features": _features(recipe, env)}
    recipe = recipe | {"reward_unit": typical_rate(task.link) + task.link.loss_penalty}
    if not task.link.rates:
        network |= {"rate": task.link.rate, "shows_snr": task.show_snr}
        return FittedQ(ShareQPolicy, env, recipe, network)
    if task.link.joint not in ("ts", "none"):
        raise InputError("joint must be 'ts' or 'none' for fitted-q on a link with rates")
    return FittedQ(RateQPolicy, env, recipe, network)


def _model_based(recipe: Recipe, env: VecEnv) -> ModelBased:
    return ModelBased(EstimatePolicy, env, recipe, {"rules": rules_of(task_of(env))})


_BUILDERS: dict[str, Callable[[Recipe, VecEnv], BaseAlgorithm]] = {
    "ppo": _ppo,
    "sac": _sac,
    "td3": _td3,
    "dqn": _dqn,
    "recurrent-ppo": _recurrent_ppo,
    "hybrid-ppo": _hybrid_ppo,
    "memory-ppo": _memory_ppo,
    "fitted-q": _fitted_q,
    "model-based": _model_based,
}


class Anneal(BaseCallback):
    """Lowers the learning rate, the entropy bonus and DQN's epsilon over the whole run.

    SB3's own schedules span one call of `learn`, and a run makes many.
    """

    def __init__(self, recipe: Recipe) -> None:
        super().__init__()
        self._recipe = recipe

    def _on_rollout_start(self) -> None:
        model = self.model
        recipe = self._recipe
        if isinstance(model, LearnsInRounds):  # these keep their own schedules
            return
        remaining = 1 - model.num_timesteps / recipe["steps"]
        model.lr_schedule = ConstantSchedule(recipe["learning_rate"] * remaining)
        exploring = max(1 - (1 - remaining) / recipe.get("exploration_fraction", 1.0), 0.0)
        if isinstance(model, PPO | RecurrentPPO):
            least = recipe.get("final_ent_coef", 0.0)
            model.ent_coef = least + (recipe["ent_coef"] - least) * exploring
        elif isinstance(model, SAC):
            model.ent_coef_tensor.fill_(recipe["ent_coef"] * exploring)
        elif isinstance(model, DQN):
            least = recipe["exploration_final_eps"]
            model.exploration_rate = least + (1 - least) * exploring

    def _on_step(self) -> bool:
        return True
