"""Train an agent by its recipe, or open its run, and set it beside the baselines."""

import argparse
from dataclasses import dataclass, field, fields
from pathlib import Path

import gymnasium as gym

import harq_agents
import harq_gym


@dataclass
class Args:
    run: str = field(default="runs/example", metadata={"help": "a run folder; trained if missing"})
    agent: str = field(default="hybrid-ppo", metadata={"help": "the agent to train"})
    snr_db: float = field(default=16.0, metadata={"help": "mean SNR in dB to train at"})
    max_rounds: int = field(default=2, metadata={"help": "K, the most blocks a packet may use"})
    joint: str = field(default="sc", metadata={"help": "how packets share a block: ts, sc, both"})
    steps: int = field(default=500_000, metadata={"help": "blocks to train on"})
    seed: int = field(default=0, metadata={"help": "seed of the weights and the channel"})


def main(args: Args) -> None:
    if Path(args.run).exists():
        print(f"opening {args.run}, on the link that it was trained on")
        agent = harq_agents.load(args.run)
    else:
        agent = harq_agents.train(
            args.agent,
            "MultiPacketHARQ-v0",
            {"snr_db": args.snr_db, "max_rounds": args.max_rounds, "joint": args.joint},
            seed=args.seed,
            out=args.run,
            overrides={"steps": args.steps},
        )

    env = gym.make(agent.env_id, **agent.env_kwargs)
    policies = {
        "conventional": harq_gym.conventional_policy(env),
        agent.record["agent"]: agent,
        "optimal": harq_gym.optimal_policy(env),
    }
    for name, policy in policies.items():
        print(f"{name:<14}{harq_gym.evaluate(policy, env)}")
    print(f"{'capacity':<14}throughput {env.get_wrapper_attr('link').ergodic_capacity:.4f}")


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
