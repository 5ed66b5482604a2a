"""Train PPO through plain gym.make and Stable-Baselines3, and score it exactly as it learns.

For more steps a second, build `envs` with harq_agents.make_vec_env(ENV_ID, lanes, **link).
"""

import argparse
from dataclasses import dataclass, field, fields
from pathlib import Path

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

import harq_gym
from harq_agents import ExactScoreCallback, HarqFeatures

ENV_ID = "MultiPacketHARQ-v0"


@dataclass
class Args:
    snr_db: float = field(default=16.0, metadata={"help": "mean SNR in dB"})
    rate: float = field(default=4.0, metadata={"help": "R, bits per channel use in a packet"})
    max_rounds: int = field(default=4, metadata={"help": "K, the most blocks a packet may use"})
    joint: str = field(default="ts", metadata={"help": "how packets share a block: ts, sc, both"})
    steps: int = field(default=400_000, metadata={"help": "blocks to train on"})
    lanes: int = field(default=128, metadata={"help": "copies of the environment"})
    seed: int = field(default=0, metadata={"help": "seed of the weights and the channel"})
    out: str = field(default="runs/ppo.zip", metadata={"help": "a new file for the model"})


def main(args: Args) -> None:
    out = Path(args.out)
    if out.exists():
        raise ValueError(f"--out {out} exists; choose another file")
    if min(args.steps, args.lanes) < 1:
        raise ValueError("--steps and --lanes must be at least 1")
    torch.set_num_threads(1)  # the networks are too small to gain from more

    def make_env() -> gym.Env:
        return gym.make(
            ENV_ID, snr_db=args.snr_db, rate=args.rate, max_rounds=args.max_rounds, joint=args.joint
        )

    # Only rewards are normalised. HarqFeatures scales observations inside the policy, so the saved
    # model needs no statistics beside it.
    envs = VecNormalize(DummyVecEnv([make_env] * args.lanes), norm_obs=False, gamma=0.9)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=LinearSchedule(3e-3, 0.0, end_fraction=1.0),
        n_steps=32,
        batch_size=8 * args.lanes,
        n_epochs=4,
        gamma=0.9,  # a packet is gone within K blocks, so a short horizon loses little
        gae_lambda=0.5,
        policy_kwargs={
            "features_extractor_class": HarqFeatures,
            "features_extractor_kwargs": {"max_rounds": args.max_rounds, "ami_bins": 8},
            "activation_fn": torch.nn.ReLU,
            "log_std_init": -0.7,
        },
        seed=args.seed,
        device="cpu",
    )
    # SB3 seeds lane i with seed + i, so runs 0 and 1 would otherwise share most of their channels.
    envs.seed(args.seed * args.lanes)

    env = make_env()
    scores = ExactScoreCallback(env, every=max(args.steps // 8, 1))
    model.learn(args.steps, callback=scores)
    out.parent.mkdir(parents=True, exist_ok=True)
    with out.open("xb") as file:
        model.save(file)

    for point in scores.curve:
        print(f"{point['steps']:>10,} steps  throughput {point['throughput']:.4f}")
    print(harq_gym.evaluate(model, env))
    print(f"saved {out}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for item in fields(Args):
        text = f"{item.metadata['help']} (default: {item.default})"
        flag = "--" + item.name.replace("_", "-")
        parser.add_argument(flag, type=type(item.default), default=item.default, help=text)
    try:
        main(Args(**vars(parser.parse_args())))
    except ValueError as error:
        parser.error(str(error))
