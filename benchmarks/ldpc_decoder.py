"""Our LDPC decoder beside Sionna's on the same words, and the speed of the whole environment.

python benchmarks/ldpc_decoder.py      # about a minute; needs the phy extra

One thread is timed by its CPU time. The figures for several need an otherwise idle machine.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numba
import numpy as np
import torch
from scipy.optimize import brentq
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

import harq_gym
from harq_gym._types import Array
from harq_gym.phy import Ldpc
from harq_gym.phy.code import ITERATIONS
from harq_gym.phy.decoder import MAX_LLR, PER_NAT, decode, new_workspace
from harq_gym.phy.threads import run_parts, thread_count

RATE, SYMBOLS, BITS_PER_SYMBOL = 4, 264, 6
SNR_DB = 13.8  # where a tenth of the words fail
WORDS, SIONNAS_BATCHES = 512, (16, 64)
CODE = Ldpc(RATE, SYMBOLS, BITS_PER_SYMBOL).code
ENCODER = LDPC5GEncoder(CODE.payload, SYMBOLS * BITS_PER_SYMBOL, BITS_PER_SYMBOL)


def timed(work: Callable[[], Any], repeats: int = 1, threads: int = 1) -> tuple[float, Any]:
    clock, seconds = time.process_time if threads == 1 else time.perf_counter, []
    for _ in range(repeats):
        start, result = clock(), work()
        seconds.append(clock() - start)
    return min(seconds), result


@numba.njit(nogil=True)
def decode_all(code: Any, soft: Array, decoded: Array, work: Any) -> None:
    for word in range(len(soft)):
        decode(code, soft[word], decoded[word], work)


def as_soft_buffers(llrs: torch.Tensor) -> Array:
    soft, ours = np.zeros((len(llrs), CODE.buffer), np.int16), -llrs[:, ENCODER.out_int_inv].numpy()
    soft[:, : ENCODER.n] = np.rint(PER_NAT * ours).clip(-MAX_LLR, MAX_LLR)
    return soft


def our_decoded(soft: Array, threads: int) -> Array:
    decoded = np.zeros((len(soft), CODE.payload), np.uint8)
    parts = list(zip(np.array_split(soft, threads), np.array_split(decoded, threads), strict=True))
    run_parts(lambda part: decode_all(CODE, *parts[part], new_workspace(CODE)), threads)
    return decoded


def sionnas_decoded(decoder: Any, llrs: torch.Tensor, batch: int) -> Array:
    return torch.cat([decoder(part) for part in llrs.split(batch)]).numpy()


def decoders() -> None:
    rng, threads = np.random.default_rng(0), thread_count()
    torch.set_num_threads(1)
    payloads = rng.integers(2, size=(WORDS, CODE.payload))
    sent = Mapper("qam", BITS_PER_SYMBOL)(ENCODER(torch.tensor(payloads, dtype=torch.float32)))
    noise = torch.complex(*torch.tensor(rng.standard_normal((2, WORDS, SYMBOLS), np.float32)))

    def llrs_at(snr_db: float) -> torch.Tensor:
        power, demapper = 10 ** (-snr_db / 10), Demapper("app", "qam", BITS_PER_SYMBOL)
        return demapper(sent + noise * (power / 2) ** 0.5, torch.tensor(power))

    def errors(decoded: Array) -> float:
        return float((decoded != payloads).any(axis=1).mean())

    llrs = llrs_at(SNR_DB)
    print(f"{WORDS} words at {SNR_DB} dB, at most {ITERATIONS} iterations\n")
    print(
        "| Decoder | Block errors | Words a second | Ours is faster by | Ours needs more SNR by |"
    )
    print("| --- " * 5 + "|")
    for count in sorted({1, threads}, reverse=True):  # Sionna's meets the last
        ours, decoded = timed(partial(our_decoded, as_soft_buffers(llrs), count), 20, count)
        print(f"| Ours, threads: {count} | {errors(decoded):.3f} | {WORDS / ours:,.0f} | | |")
    for schedule in ("layered", "flooding"):
        decoder = LDPC5GDecoder(ENCODER, cn_schedule=schedule, num_iter=ITERATIONS)
        per_word = {b: timed(partial(decoder, llrs[:b]))[0] / b for b in SIONNAS_BATCHES}
        batch = min(per_word, key=per_word.__getitem__)
        theirs, decoded = timed(partial(sionnas_decoded, decoder, llrs, batch))
        target = errors(decoded)

        def excess(snr_db: float, target: float = target) -> float:
            return errors(our_decoded(as_soft_buffers(llrs_at(snr_db)), 1)) - target

        gap = brentq(excess, SNR_DB - 1, SNR_DB + 1, xtol=0.005) - SNR_DB
        cells = f"{target:.3f} | {WORDS / theirs:,.0f} | {theirs / ours:,.0f}x | {gap:.2f} dB"
        print(f"| Sionna's, {schedule} | {cells} |", flush=True)


def environments() -> None:
    print(f"\nThreads: {thread_count()}\n\n| Lanes | Blocks a second, at p = 0.4 |\n| --- | --- |")
    link: dict[str, Any] = {"code": "ldpc", "modulation": "64qam", "snr_db": 17}
    for lanes, steps in ((1, 2000), (256, 50)):
        env: Any = gym.make("MultiPacketHARQ-v0", max_episode_steps=-1, **link)
        action = harq_gym.fixed_policy(env, "ts", 0.4).predict(env.reset(seed=0)[0])[0]
        if lanes > 1:
            env, action = (
                gym.make_vec("MultiPacketHARQ-v0", lanes, **link),
                np.array([action] * lanes),
            )
            env.reset(seed=0)

        def stepping(env: Any = env, actions: Any = (action,) * steps) -> None:
            for each in actions:
                env.step(each)

        seconds, _ = timed(stepping, 5, min(lanes, thread_count()))
        print(f"| {lanes} | {lanes * steps / seconds:,.0f} |")


if __name__ == "__main__":
    decoders()
    environments()
