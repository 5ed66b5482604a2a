"""Our encoder, modem and decoder beside Sionna's own chain."""

import math

import numpy as np
import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from sionna.phy.mapping import Demapper, Mapper

import harq_gym
from harq_gym.phy import Ldpc
from harq_gym.phy.code import build_code
from harq_gym.phy.coded import base_graph_files
from harq_gym.phy.columns import new_columns
from harq_gym.phy.decoder import PER_NAT, decode, new_workspace
from harq_gym.phy.encoder import encode
from harq_gym.phy.peeling import erased_payload_bits
from harq_gym.phy.qam import new_modem, transmit

LIFTINGS = sorted(a << j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a << j <= 384)


def encoded(code, payload):
    buffer = np.zeros(code.buffer, np.uint8)
    encode(code, payload, buffer, new_columns(code))
    return buffer


def as_batch(bits):
    return torch.tensor(bits[None], dtype=torch.float32)


# Both sides of each boundary in the choice of base graph and of filled columns.
@pytest.mark.parametrize(
    ("bits", "sent"),
    [(40, 200), (192, 400), (193, 400), (292, 320), (293, 320), (560, 900), (561, 900), (640, 990),
     (641, 990), (1056, 1584), (1056, 1570), (3824, 6000), (3825, 6000), (3840, 15360),
     (8448, 9200)],
)  # fmt: skip
def test_all_four_redundancy_versions_have_sionnas_bits(bits, sent):
    payload = np.random.default_rng(bits).integers(2, size=bits, dtype=np.uint8)
    theirs, versions = LDPC5GEncoder(bits, sent), [0, 1, 2, 3]
    code = Ldpc(2 * bits / sent, sent // 2, 2).code
    assert (code.Z, code.buffer) == (theirs.z, theirs.n_cb_comp)
    buffer, starts = encoded(code, payload), theirs.get_start_positions_comp(versions)
    ours = [buffer.take(start + np.arange(sent), mode="wrap") for start in starts]
    np.testing.assert_array_equal(ours, theirs(as_batch(payload), rv=versions)[0])


@pytest.mark.parametrize("version", [0, 3])  # the last runs past the end of the buffer
@pytest.mark.parametrize(("bits_per_symbol", "snr"), [(2, 1.5), (4, 0.3), (6, 30), (8, 200)])
def test_the_soft_buffer_gets_sionnas_exact_llrs(bits_per_symbol, snr, version):
    rng, symbols = np.random.default_rng(0), 100
    part = Ldpc(bits_per_symbol / 2, symbols, bits_per_symbol)
    payload = rng.integers(2, size=part.payload, dtype=np.uint8)
    noise = rng.standard_normal(2 * symbols, np.float32)

    theirs = LDPC5GEncoder(part.payload, symbols * bits_per_symbol, bits_per_symbol)
    x = Mapper("qam", bits_per_symbol)(theirs(as_batch(payload), rv=[version])[0])
    y = x + torch.complex(*torch.tensor(noise).reshape(2, -1)) / (2 * snr) ** 0.5
    llrs = -Demapper("app", "qam", bits_per_symbol)(y, torch.tensor(1 / snr))[0, theirs.out_int_inv]
    start = theirs.get_start_positions_comp([version])[0]
    expected = np.zeros(part.code.buffer)
    np.add.at(expected, (start + np.arange(len(llrs))) % len(expected), llrs.numpy())

    soft, modem = np.zeros(part.code.buffer, np.int16), new_modem(bits_per_symbol, symbols)
    transmit(encoded(part.code, payload), start, float(snr), noise, soft, modem)
    np.testing.assert_allclose(
        (soft / PER_NAT).clip(-40, 40), expected.clip(-40, 40), atol=0.6 / PER_NAT
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("modulation", "bits_per_symbol", "rate", "symbols", "snr_db"),
    [  # base graphs 2 and 1
        ("64qam", 6, 4, 64, 13.8),
        ("16qam", 4, 3.2, 100, 11.3),
    ],
)
def test_the_error_curve_is_within_0_15_db(modulation, bits_per_symbol, rate, symbols, snr_db):
    rng, bits, noise_power = np.random.default_rng(1), round(rate * symbols), 10 ** (-snr_db / 10)
    encoder = LDPC5GEncoder(bits, symbols * bits_per_symbol, bits_per_symbol)
    decoder = LDPC5GDecoder(encoder, cn_schedule="layered", num_iter=20)
    mapper, demapper = Mapper("qam", bits_per_symbol), Demapper("app", "qam", bits_per_symbol)
    wrong = []
    for _ in range(5):
        payloads = torch.tensor(rng.integers(2, size=(100, bits)), dtype=torch.float32)
        noise = torch.complex(*torch.tensor(rng.standard_normal((2, 100, symbols), np.float32)))
        y = mapper(encoder(payloads)) + noise * (noise_power / 2) ** 0.5
        wrong += (decoder(demapper(y, torch.tensor(noise_power))) != payloads).any(dim=1).tolist()

    def our_errors(db):
        link = harq_gym.Link(
            code="ldpc", modulation=modulation, rate=rate, blocklength=symbols,
            fading="none", snr_db=db, max_rounds=1,
        )  # fmt: skip
        return harq_gym.simulate(harq_gym.conventional_policy(link), link, steps=10_000).outage

    assert our_errors(snr_db + 0.15) < np.mean(wrong) < our_errors(snr_db - 0.15)


def clean_words(encoder, code, received):
    """Payloads, and the LLRs of each row's bits of the buffer when there is no noise."""
    rng = np.random.default_rng(0)
    payloads = rng.integers(2, size=(len(received), code.payload), dtype=np.uint8)
    sent = encoder(torch.tensor(payloads, dtype=torch.float32)).numpy()
    return payloads, 20 * (1 - 2 * sent) * received


def ours_decodes(code, payloads, llrs):
    soft, decoded = np.zeros((len(llrs), code.buffer), np.int16), np.zeros_like(payloads)
    soft[:, : llrs.shape[1]], work = PER_NAT * llrs, new_workspace(code)
    for word, bits in zip(soft, decoded, strict=True):
        decode(code, word, bits, work)
    return (decoded == payloads).all(axis=1)


def sionnas_decodes_any(encoder, payloads, llrs):
    """It must know every payload bit: one that it guesses from an LLR of 0 does not count.

    It takes seconds, so it is asked only about the words where its answer could fail a test.
    """
    if not len(llrs):
        return False
    decoder = LDPC5GDecoder(encoder, cn_schedule="layered", num_iter=20, hard_out=False)
    return (decoder(torch.tensor(-llrs)).numpy() * (2.0 * payloads - 1) > 1).all(axis=1).any()


def payloads_lifted_by(Z, base_graph):
    """The shortest and the longest: those with the most filler bits and with the fewest."""
    bits = np.arange(12, 8449 if base_graph == 1 else 3841)
    columns = np.select([base_graph == 1, bits > 640, bits > 560, bits > 192], [22, 10, 9, 8], 6)
    return bits[np.take(LIFTINGS, np.searchsorted(LIFTINGS, bits / columns)) == Z][[0, -1]].tolist()


@pytest.mark.filterwarnings("ignore:Effective coderate")
@pytest.mark.parametrize(
    ("base_graph", "Z"),
    [
        pytest.param(graph, Z, marks=() if (graph, Z) == (1, 14) else pytest.mark.slow)
        for graph in (1, 2)
        for Z in LIFTINGS
    ],
)
def test_a_clean_word_decodes_wherever_sionnas_does(base_graph, Z):
    """At the lowest code rate, and from the highest down to 0.85."""
    for bits in payloads_lifted_by(Z, base_graph):
        code = build_code(bits, base_graph, base_graph_files()[base_graph])
        assert code.Z == Z
        lowest = [min(bits * (3 if base_graph == 1 else 5), code.buffer)]
        highest = np.unique(np.linspace(math.ceil(bits / 0.95), bits / 0.85, 24).astype(int))
        for lengths in (lowest, highest):
            encoder = LDPC5GEncoder(bits, lengths[-1], bg=f"bg{base_graph}")
            received = np.arange(encoder.n) < np.array(lengths)[:, None]
            payloads, llrs = clean_words(encoder, code, received)
            warned = np.array([erased_payload_bits(code, int(n)) > 0 for n in lengths])
            assert not warned.all()
            assert ours_decodes(code, payloads, llrs)[~warned].all()
            assert not sionnas_decodes_any(encoder, payloads[warned], llrs[warned])


@pytest.mark.parametrize(
    ("rate", "symbols", "bits_per_symbol"),
    [
        (5.4, 35, 6),
        pytest.param(4, 264, 6, marks=pytest.mark.slow),
        pytest.param(3, 200, 4, marks=pytest.mark.slow),  # base graph 1
    ],
)
def test_clean_partial_blocks_decode_wherever_sionnas_do(rate, symbols, bits_per_symbol):
    """Two runs of bits, the first from the start of the buffer, that are together barely enough."""
    rng, part = np.random.default_rng(0), Ldpc(rate, symbols, bits_per_symbol)
    encoder = LDPC5GEncoder(part.payload, 3 * part.payload, bg=f"bg{part.formats[0].base_graph}")
    total = part.payload * rng.uniform(1, 1.4, (60, 1))
    first, at = total * rng.uniform(0.5, 1.5, (60, 1)).clip(max=1), np.arange(encoder.n)
    start = rng.uniform(first, encoder.n - total + first)
    received = (at < first) | ((start <= at) & (at < start + total - first))
    payloads, llrs = clean_words(encoder, part.code, received)
    failed = ~ours_decodes(part.code, payloads, llrs)
    assert failed.any() and not failed.all()
    assert not sionnas_decodes_any(encoder, payloads[failed], llrs[failed])
