"""`harq-gym collect`."""

from argparse import Namespace

import harq_gym
from harq_train.cli.policies import line_up_one, tell_remarks
from harq_train.cli.terminal import Answer, working


def run(args: Namespace) -> Answer:
    with working("Loading"):
        _, contenders = line_up_one(args)
    (contender,) = contenders
    dataset = harq_gym.collect(
        contender.policy,
        contender.task,
        steps=args.steps,
        dataset_id=args.dataset_id,
        epsilon=args.epsilon,
        seed=args.seed,
        deterministic=not args.sample,
        reference_scores=not args.no_reference_scores,
    )
    tell_remarks(contenders)

    metadata = dataset.storage.metadata
    folder = dataset.storage.data_path.parent
    data = {
        "dataset_id": dataset.id,
        "folder": str(folder),
        "steps": dataset.total_steps,
        "episodes": dataset.total_episodes,
        "ref_min_score": metadata.get("ref_min_score"),
        "ref_max_score": metadata.get("ref_max_score"),
    }
    shown = [
        f"Wrote {dataset.total_steps:,} steps in {dataset.total_episodes:,} episode(s) to {folder}",
        f'Open them with minari.load_dataset("{dataset.id}")',
    ]
    return Answer(data, shown)
