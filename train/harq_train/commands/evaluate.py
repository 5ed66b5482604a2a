"""`harq-gym evaluate`."""

from argparse import Namespace
from functools import partial

import harq_gym
from harq_gym.checks import InputError
from harq_train import flags
from harq_train.contenders import line_up
from harq_train.scorecard import scorecard, scores_of
from harq_train.terminal import Answer, working
from harq_train.yardstick import Yardstick


def run(args: Namespace) -> Answer:
    sampling = {
        key: value for key in ("steps", "seed") if (value := getattr(args, key)) is not None
    }
    if sampling and not args.simulate:
        raise InputError("--steps and --seed set up a simulation, so they need --simulate")
    with working("Loading"):
        task, contenders = line_up([args.policy], args.env, flags.env_kwargs(args))
    scorer = partial(harq_gym.simulate, **sampling) if args.simulate else harq_gym.evaluate
    scores = scores_of(contenders, scorer)
    return scorecard(Yardstick(task), scores, with_db=False)
