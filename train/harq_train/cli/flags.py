"""The flags that several commands share. Their values are checked by what receives them."""

import argparse
import json
from typing import Any

# Spelled out, since `harq-gym --help` must not wait for Gymnasium.
MULTI_BIT = "MultiPacketHARQ-v0"
ONE_BIT = "MultiPacketHARQOneBit-v0"
RATE = "MultiPacketHARQRate-v0"
RATE_ONE_BIT = "MultiPacketHARQRateOneBit-v0"
DEADLINE = "MultiPacketHARQDeadline-v0"
DEADLINE_ONE_BIT = "MultiPacketHARQDeadlineOneBit-v0"
_WITH_ONE_BIT = {MULTI_BIT: ONE_BIT, RATE: RATE_ONE_BIT, DEADLINE: DEADLINE_ONE_BIT}


def numbers(text: str) -> tuple[float, ...]:
    """One number, some with commas between, or FIRST:LAST:STEP with both ends included."""
    try:
        if ":" not in text:
            return tuple(float(word) for word in text.split(","))
        first, last, step = map(float, text.split(":"))
        count = int((last - first) / step + 1e-9) + 1
        if 0 < count <= 1000:
            return tuple(round(first + index * step, 9) for index in range(count))
    except (ValueError, ArithmeticError):
        pass
    raise argparse.ArgumentTypeError(
        f"must be numbers, or FIRST:LAST:STEP of up to 1000, such as 6:24:2, got {text!r}"
    )


def names(text: str) -> list[str]:
    """The names of rows with commas between, or "none". A hyphen may stand for a space."""
    words = [] if text == "none" else [word.strip() for word in text.split(",")]
    return [word.replace("-", " ").replace("need sized", "need-sized") for word in words]


# name in gym.make: (type, placeholder, help)
_ENV_ARGUMENTS: dict[str, tuple[Any, str, str]] = {
    "snr_db": (float, "DB", "mean SNR (default 16, or the mean of --snr-file)"),
    "rate": (float, "R", "bits per channel use in one packet (default 4)"),
    "rates": (numbers, "LIST", "link adaptation: as 1,2,4 or FIRST:LAST:STEP (default 0.5:12:0.5)"),
    "csi_correlation": (float, "RHO", "of the reported gain and the true one (default 0.9)"),
    "doppler": (float, "F", "with rates: Jakes fading, with this Doppler shift in cycles a block"),
    "csi_delay": (int, "D", "on a channel with memory: the report's age in blocks (default 1)"),
    "csi_period": (int, "N", "on a channel with memory: blocks between reports (default 1)"),
    "cqi_table": (int, "T", "round the report down to a CQI of TS 38.214's table 1 or 2"),
    "csi_bias_db": (float, "DB", "an error that is added to every report (default 0)"),
    "csi_bias_spread_db": (float, "DB", "each episode's bias is --csi-bias-db +/- this"),
    "harq_processes": (int, "N", "with rates: HARQ processes that take turns (default 1)"),
    "max_rounds": (int, "K", "most blocks that one packet may use (default 4; with rates, 2)"),
    "joint": (str, "MODE", "how packets share a block: ts (default), sc or both; with rates, none"),
    "fading": (str, "LAW", "rayleigh (default), nakagami, rician or none"),
    "fading_shape": (float, "X", "Nakagami's m, or the linear Rician K-factor"),
    "snr_file": (str, "PATH", "measured SNRs in dB, in place of --fading"),
    "snr_column": (str, "NAME", "the file's SNR column: its name, or position from 0"),
    "snr_unit": (str, "UNIT", "db or linear, where the file's header does not say"),
    "snr_spread_db": (float, "DB", "each episode's mean SNR is uniform on --snr-db +/- this"),
    "snr_trace": (str, "PATH", "SNRs that the mean follows; with --fading none, each block's"),
    "trace_hold": (int, "N", "blocks for which each of them holds (default 1)"),
    "trace_start": (str, "WHERE", "first (default) or random: where a seed starts the trace"),
    "modulation": (str, "NAME", "gaussian (default), qpsk, 16qam, 64qam or 256qam"),
    "code": (str, "NAME", "ldpc: send real bits in the 5G code; needs a QAM --modulation"),
    "blocklength": (int, "N", "QAM symbols in a block, with --code (default 264)"),
    "mcs_table": (
        int,
        "T",
        "link adaptation with --code: TS 38.214's table 1 or 2 gives the rates",
    ),
    "redundancy": (str, "RULE", "nr: with --code, the standard's redundancy versions 0, 2, 3, 1"),
    "ofdm_symbols": (int, "N", "with --mcs-table: shares are whole symbols of an NR slot of N"),
    "correlation": (float, "RHO", "of the Rayleigh gain between blocks (default 0)"),
    "decoding_spread": (float, "S", "of each packet's hidden decoding threshold (default 0)"),
    "loss_penalty": (float, "X", "taken from the reward per lost packet (default 0)"),
    "max_outage": (float, "E", "the largest share of packets that a policy may lose"),
    "deadline": (int, "N", "deadline link: blocks in which a packet may be sent (default 4)"),
    "arrival_rate": (float, "P", "deadline link: chance of a packet in a block (default 0.8)"),
    "combining": (str, "KIND", "deadline link: ir (default), or chase with --joint none"),
    "feedback_bits": (int, "B", "quantise the AMIs that the transmitter sees"),
    "show_snr": (bool, "", "the observation also holds the present mean SNR"),
    "history": (int, "N", "one-bit feedback: past actions and ACKs observed"),
    "actions": (str, "KIND", "action encoding: share, scores or discrete"),
}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def add_env_flags(parser: argparse.ArgumentParser, but: str = "") -> None:
    group = parser.add_argument_group(
        "link and environment, as in gym.make",
        "The deadline link's defaults are 30 dB, R=2 and a loss penalty of 1.",
    )
    group.add_argument(
        "--env",
        type=_known_id,
        metavar="ID",
        help=f"{MULTI_BIT} (default), {ONE_BIT}, for link adaptation {RATE} or {RATE_ONE_BIT}, "
        f"for deadlines and energy {DEADLINE} or {DEADLINE_ONE_BIT}, "
        "or a benchmark task such as harq/jakes-cqi-v0",
    )
    group.add_argument("--one-bit", action="store_true", help="the environment's one-bit form")
    for name, (kind, placeholder, text) in _ENV_ARGUMENTS.items():
        if name == but:
            continue
        if kind is bool:
            group.add_argument(flag(name), action="store_const", const=True, help=text)
        else:
            group.add_argument(flag(name), type=kind, metavar=placeholder, help=text)


def _known_id(text: str) -> str:
    from harq_gym.registry import name_in

    plain = (*_WITH_ONE_BIT, *_WITH_ONE_BIT.values())
    if text not in plain and not name_in(text):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(plain)}, or harq/TASK-v0 for a task "
            "that `harq-gym benchmark --help` lists)"
        )
    return text


def spell_out_task(args: argparse.Namespace) -> None:
    """Replace a task's id in `--env` by the flags that it stands for, unless those were given."""
    from harq_gym.registry import NAMED_TASKS, name_in

    if name := name_in(getattr(args, "env", None)):
        task = NAMED_TASKS[name]
        args.env = task.env_id
        for argument, value in task.env_kwargs.items():
            if getattr(args, argument, value) is None:
                setattr(args, argument, value)


def env_id(args: argparse.Namespace, usual: str = MULTI_BIT) -> str | None:
    """The one that the flags ask for, if they do. `--one-bit` alone means that form of `usual`."""
    return with_one_bit(args.env or usual) if args.one_bit else args.env


def with_one_bit(env_id: str) -> str:
    return _WITH_ONE_BIT.get(env_id, env_id)


def env_kwargs(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `gym.make` that were given."""
    return {name: value for name in _ENV_ARGUMENTS if (value := getattr(args, name)) is not None}


def table_options(args: argparse.Namespace) -> dict[str, Any]:
    """The arguments that `compare` and `sweep` share."""
    return {name: getattr(args, name) for name in ("best_rate", "baselines", "steps", "seed")}


def add_recipe_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--steps", type=count, metavar="N", help="blocks to train on (default: the recipe's)"
    )
    parser.add_argument(
        "--set",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change an entry of the recipe or a learner's setting, as gamma=0.95; may be repeated",
    )


def overrides(args: argparse.Namespace) -> dict[str, Any]:
    return dict(args.set) | ({} if args.steps is None else {"steps": args.steps})


def count(text: str) -> int:
    """A positive whole number, which may be written 1e6."""
    try:
        number = float(text)
    except ValueError:
        number = 0.0
    if number < 1 or not number.is_integer():
        raise argparse.ArgumentTypeError(f"must be a whole number from 1 up, got {text!r}")
    return int(number)


def seed(text: str) -> int:
    if not text.isdecimal() or int(text) >= 2**32:
        raise argparse.ArgumentTypeError(f"must be a whole number below 2^32, got {text!r}")
    return int(text)


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not name or not equals:
        raise argparse.ArgumentTypeError(f"must be NAME=VALUE, such as gamma=0.95, got {text!r}")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value
