"""Score a rule of your own: any function from one observation to one action is a policy."""

import argparse
from dataclasses import dataclass, field, fields

import gymnasium as gym
import numpy as np

import harq_gym


@dataclass
class Args:
    snr_db: float = field(default=16.0, metadata={"help": "mean SNR in dB"})
    max_rounds: int = field(default=2, metadata={"help": "K, the most blocks a packet may use"})
    margin: float = field(default=1.5, metadata={"help": "the head's share per R that it lacks"})
    steps: int = field(default=200_000, metadata={"help": "blocks to simulate as a check"})
    seed: int = field(default=0, metadata={"help": "seed of the simulated channel"})


def main(args: Args) -> None:
    env = gym.make("MultiPacketHARQ-v0", snr_db=args.snr_db, max_rounds=args.max_rounds, joint="ts")

    def share_by_need(obs: np.ndarray) -> np.ndarray:
        """Give the head packet time in proportion to the information that it still lacks."""
        _head_rounds, _next_rounds, head_ami, _next_ami = obs  # as fractions of K and of R
        p = args.margin * (1 - head_ami)
        # The "share" encoding: from -0.9 to 0.9 is p from 0 to 1, and above that is 1P.
        return np.array([min(0.9 * (2 * p - 1), 1.0)], np.float32)

    print("solved    ", harq_gym.evaluate(share_by_need, env))
    print("simulated ", harq_gym.simulate(share_by_need, env, steps=args.steps, seed=args.seed))
    print(f"optimum    throughput {harq_gym.solve(env).throughput:.4f}")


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
