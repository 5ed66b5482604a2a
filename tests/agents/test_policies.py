import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from torch.distributions import Categorical, Normal

import harq_gym  # noqa: F401
from harq_agents import HarqFeatures, HybridPolicy, make_vec_env
from harq_agents.hybrid import HybridDistribution

ENV_ID = "MultiPacketHARQ-v0"
# Logits of 1P, drop, TS and SC; then the means of logit p; then their log standard deviations.
OUTPUTS = torch.tensor([[0.0, -1.0, 0.5, 1.0, -1.0, 3.0, -0.5, -1.5]])


def test_samples_decode_to_the_stated_modes_and_shares():
    torch.manual_seed(0)
    actions = HybridDistribution(2, 1.0, least_std=0.0).actions_from_params(
        OUTPUTS.expand(40_000, -1)
    )
    encoding = gym.make(ENV_ID, joint="both", actions="scores").unwrapped._task.encoding
    mode, p = encoding.decode(actions.numpy(), len(actions))
    np.testing.assert_allclose(np.bincount(mode) / len(mode), OUTPUTS[0, :4].softmax(0), atol=0.01)
    for joint in (0, 1):
        share = p[mode == 2 + joint]
        logit = np.log(share / (1 - share))
        assert logit.mean() == pytest.approx(OUTPUTS[0, 4 + joint].item(), abs=0.03)
        assert logit.std() == pytest.approx(OUTPUTS[0, 6 + joint].exp().item(), rel=0.04)


def test_a_share_counts_in_the_likelihood_only_under_its_own_mode():
    logit_p = torch.tensor([0.3, 2.5])
    actions = torch.cat([2 * torch.eye(4) - 1, (2 * logit_p.sigmoid() - 1).expand(4, -1)], 1)
    modes, shares = (
        Categorical(logits=OUTPUTS[0, :4]),
        Normal(OUTPUTS[0, 4:6], OUTPUTS[0, 6:].exp()),
    )
    expected = modes.logits + torch.cat([torch.zeros(2), shares.log_prob(logit_p)])
    distribution = HybridDistribution(2, 0.25, least_std=0.0).proba_distribution(
        OUTPUTS.expand(4, -1)
    )
    torch.testing.assert_close(distribution.log_prob(actions), expected, atol=1e-4, rtol=0)
    entropy = modes.entropy() + 0.25 * shares.entropy().sum()
    torch.testing.assert_close(distribution.entropy(), entropy.expand(4))


def test_extreme_shares_keep_a_finite_likelihood():
    outputs = torch.tensor([[0.0, 0.0, 50.0, mean, -100.0] for mean in (-1e3, 1e3)])
    assert (
        HybridDistribution(1, 1.0, least_std=0.1).log_prob_from_params(outputs)[1].isfinite().all()
    )


def test_idle_states_give_the_actor_no_gradient():
    policy = PPO(HybridPolicy, make_vec_env(ENV_ID, 1, actions="scores")).policy
    for k1, learns in ((0.0, False), (0.25, True)):
        obs = torch.tensor([[k1, 0, 0, 0]] * 8)
        actions, _, sampled_log_prob = policy(obs)
        _, log_prob, entropy = policy.evaluate_actions(obs, actions.detach())
        torch.testing.assert_close(log_prob, sampled_log_prob)
        policy.zero_grad()
        (log_prob + entropy).sum().backward()
        assert bool(policy.action_net.weight.grad.any()) is learns


def test_the_hybrid_policy_survives_sb3s_own_save_and_load(tmp_path, same_weights):
    env = make_vec_env(ENV_ID, 4, actions="scores", joint="both")
    model = PPO(HybridPolicy, env, n_steps=16, n_epochs=1, policy_kwargs={"joint_bias": 2.0})
    model.learn(64).save(tmp_path / "model")
    again = PPO.load(tmp_path / "model")
    assert same_weights(model, again) and again.policy.joint_bias == 2.0


@pytest.mark.parametrize("actions", ["share", "discrete"])
def test_the_hybrid_policy_names_the_encoding_it_needs(actions):
    with pytest.raises(ValueError, match="actions='scores'"):
        PPO(HybridPolicy, make_vec_env(ENV_ID, 1, actions=actions))


def test_features_are_scaled_entries_then_flags_then_ramps():
    features = HarqFeatures(gym.spaces.Box(0, 1, (4,)), max_rounds=4, ami_bins=2)
    scaled, pending, rounds, ramps = [0, -1, 0.5, -1], [1, -1], [1, -1, -1, -1], [1, 0, -1, -1]
    seen = features(torch.tensor([[2 / 4, 0, 0.75, 0]]))
    assert seen[0].tolist() == pytest.approx(scaled + pending + rounds + ramps)
    assert features.features_dim == seen.shape[1]


def test_the_log_of_the_missing_information_stays_finite_at_the_rate():
    features = HarqFeatures(gym.spaces.Box(0, 1, (4,)), log_need=True)
    head, following = features(torch.tensor([[0.5, 0.25, 1.0, 0.5]]))[0, -2:].tolist()
    assert following == pytest.approx(1 + np.log(0.5)) and -6 < head < following
