"""Train an agent by its recipe, or open its run, and set it beside the baselines."""

import argparse
from pathlib import Path

import gymnasium as gym

import harq_agents
import harq_gym

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--run", default="runs/example", help="a run folder; trained if missing")
parser.add_argument("--agent", default="hybrid-ppo", choices=harq_agents.AGENTS)
parser.add_argument("--snr-db", type=float, default=16.0)
parser.add_argument("--max-rounds", type=int, default=2)
parser.add_argument("--joint", default="sc", choices=["ts", "sc", "both"])
parser.add_argument("--steps", type=int, default=500_000)
parser.add_argument("--seed", type=int, default=0)
args = parser.parse_args()

if not Path(args.run).exists():
    link = {"snr_db": args.snr_db, "max_rounds": args.max_rounds, "joint": args.joint}
    budget = {"steps": args.steps}
    harq_agents.train(
        args.agent, "MultiPacketHARQ-v0", link, seed=args.seed, out=args.run, overrides=budget
    )
agent = harq_agents.load(args.run)
print(harq_gym.compare({args.run: agent}, gym.make(agent.env_id, **agent.env_kwargs)))
