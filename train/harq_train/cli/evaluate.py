"""`harq-gym evaluate`."""

from argparse import Namespace
from functools import partial

import harq_gym
from harq_gym.scoring import compiling_ahead
from harq_train.cli import flags
from harq_train.cli.policies import line_up, tell_remarks
from harq_train.cli.scorecard import scorecard, scored
from harq_train.cli.terminal import Answer, working


@compiling_ahead()
def run(args: Namespace) -> Answer:
    sampling = {
        key: value for key in ("steps", "seed") if (value := getattr(args, key)) is not None
    }
    if sampling and not args.simulate:
        raise harq_gym.InputError("--steps and --seed set up a simulation, so they need --simulate")
    with working("Loading"):
        task, contenders = line_up(
            [args.policy],
            flags.env_id(args),
            flags.env_kwargs(args),
            allow_pickle=args.allow_pickle,
        )
    scorer = partial(harq_gym.simulate, **sampling) if args.simulate else harq_gym.evaluate
    comparison = scored(task, contenders, scorer)
    tell_remarks(contenders)
    return scorecard(comparison)
