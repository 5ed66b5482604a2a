"""`harq-gym evaluate`."""

from argparse import Namespace

import harq_gym
from harq_gym.scoring import Sampling
from harq_train.cli.policies import line_up_one, tell_remarks
from harq_train.cli.scorecard import scored
from harq_train.cli.terminal import Answer, working


def run(args: Namespace) -> Answer:
    sampling = {
        key: value for key in ("steps", "seed") if (value := getattr(args, key)) is not None
    }
    if sampling and not args.simulate:
        raise harq_gym.InputError("--steps and --seed set up a simulation, so they need --simulate")
    with working("Loading"):
        task, contenders = line_up_one(args)
    answer = scored(task, contenders[0], Sampling(**sampling, always=args.simulate))
    tell_remarks(contenders)
    return answer
