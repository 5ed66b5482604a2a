"""`harq-gym compare`."""

from argparse import Namespace

from harq_gym import conventional_policy
from harq_train import flags
from harq_train.contenders import Contender, line_up, shipped_folder
from harq_train.scorecard import scorecard, scores_of
from harq_train.terminal import Answer, working
from harq_train.yardstick import Yardstick

_ALWAYS_SHOWN = ("conventional", "optimal")


def run(args: Namespace) -> Answer:
    given = flags.env_kwargs(args)
    with working("Loading"):
        words = [word for word in args.policies if word not in _ALWAYS_SHOWN]
        task, contenders = line_up(words, args.env, given)
        if not args.policies and shipped_folder(task):
            task, contenders = line_up(["shipped"], args.env, given)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after the solves
    scores = scores_of(contenders)
    yardstick = Yardstick(task)
    card = scorecard(yardstick, scores, with_db=True)
    notes, paths = [], []
    if not args.policies and not contenders:
        notes.append("No agent is shipped for this link; `harq-gym train` makes one.")
    if args.out:
        from harq_train.figures.drawing import draw_all

        if "conventional" in args.policies or not contenders:
            contenders.append(Contender("conventional", conventional_policy(task), task))
        with working("Drawing"):
            paths = [str(path) for path in draw_all(yardstick, contenders, args.out)]
        notes += [f"Drew {path}" for path in paths] or ["Nothing to draw: K=1 leaves no choice."]
    return Answer(card.data | {"figures": paths}, [*card.shown, *notes])
