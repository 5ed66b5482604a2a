"""Train an agent by its recipe, or open its run, and set it beside the baselines."""

import argparse
from pathlib import Path
from typing import Any

import gymnasium as gym

import harq_agents
import harq_gym
from harq_agents.run_folder import RECORD
from harq_gym.interop import task_of

LINK = {"snr_db": 16.0, "max_rounds": 2, "joint": "sc"}
DEFAULTS: dict[str, Any] = LINK | {"agent": "hybrid-ppo", "steps": 500_000, "seed": 0}

parser = argparse.ArgumentParser(description=__doc__, argument_default=argparse.SUPPRESS)
parser.add_argument("--run", default="runs/example", help="a run folder; trained if missing")
parser.add_argument("--agent", choices=harq_agents.AGENTS)
parser.add_argument("--snr-db", type=float)
parser.add_argument("--max-rounds", type=int)
parser.add_argument("--joint", choices=["ts", "sc", "both"])
parser.add_argument("--steps", type=int)
parser.add_argument("--seed", type=int)
given = vars(parser.parse_args())  # only the flags that were typed
run = given.pop("run")
folder = Path(run).expanduser()

if (folder / RECORD).exists():
    # The run's settings are fixed, so a flag that asks for others cannot be obeyed.
    agent = harq_agents.load(folder)
    task = task_of(agent.model.env)
    trained = agent.record | {name: getattr(task.link, name) for name in LINK}
    trained["steps"] = agent.record["recipe"]["steps"]
    for name, value in given.items():
        flag = "--" + name.replace("_", "-")
        if value != trained[name]:
            parser.error(
                f"{run} was trained with {flag} {trained[name]}, not {flag} {value}; "
                "pass another --run to train anew"
            )
else:
    settings = DEFAULTS | given
    link = {name: settings[name] for name in LINK}
    agent = harq_agents.train(
        settings["agent"],
        "MultiPacketHARQ-v0",
        link,
        seed=settings["seed"],
        out=folder,
        overrides={"steps": settings["steps"]},
    )
print(harq_gym.compare({run: agent}, gym.make(agent.env_id, **agent.env_kwargs)))
