import numpy as np
import pytest
from scipy import stats

from harq_gym.phy.code import ITERATIONS, build_code
from harq_gym.phy.coded import base_graph_files
from harq_gym.phy.columns import new_columns
from harq_gym.phy.decoder import MAX_LLR, PER_NAT, decode, new_workspace
from harq_gym.phy.encoder import encode
from harq_gym.phy.ldpc import Ldpc
from harq_gym.phy.qam import new_modem, transmit
from harq_gym.phy.randomness import draw_bits, draw_normals
from harq_gym.phy.redundancy import SEGMENTS, choose_start, level_information, new_selector, record

LIFTINGS = sorted(a << j for a in (2, 3, 5, 7, 9, 11, 13, 15) for j in range(8) if a << j <= 384)
REFERENCE = Ldpc(4, 264, 6)


def random_word(code, rng):
    payload = rng.integers(2, size=code.payload, dtype=np.uint8)
    buffer = np.zeros(code.buffer, np.uint8)
    encode(code, payload, buffer, new_columns(code))
    return payload, buffer


@pytest.mark.parametrize(("base_graph", "columns"), [(1, 22), (2, 10), (2, 6)])
def test_every_lifting_meets_its_checks_and_decodes(base_graph, columns):
    rng = np.random.default_rng(0)
    for bits in [columns * Z - 1 for Z in LIFTINGS if columns * Z > 40]:
        code = build_code(bits, base_graph, base_graph_files()[base_graph])
        payload, buffer = random_word(code, rng)
        fillers = np.zeros(code.systematic * code.Z - bits, np.uint8)
        word = np.concatenate([payload, fillers, buffer[bits - 2 * code.Z :]]).reshape(-1, code.Z)
        shifted = [np.roll(word[c], -s) for c, s in zip(code.column, code.shift, strict=True)]
        assert not (np.add.reduceat(shifted, code.first_edge[:-1]) % 2).any()

        received = (
            1 - 2.0 * buffer + 0.7 * rng.standard_normal(code.buffer)
        )  # one bit in 13 is wrong
        decoded = np.zeros_like(payload)
        decode(code, (4 * PER_NAT * received).astype(np.int16), decoded, new_workspace(code))
        np.testing.assert_array_equal(decoded, payload)


def test_the_decoder_stops_early_on_clean_and_on_hopeless_words():
    code, rng = REFERENCE.code, np.random.default_rng(0)
    (payload, buffer), work = random_word(code, rng), new_workspace(code)
    clean, decoded = (MAX_LLR * (1 - 2.0 * buffer)).astype(np.int16), np.zeros_like(payload)
    assert decode(code, clean, decoded, work) <= 3
    np.testing.assert_array_equal(decoded, payload)
    clean[code.payload // 2 :] = 0
    assert decode(code, clean, decoded, work) < ITERATIONS / 4
    assert (decoded != payload).any()


@pytest.mark.parametrize("snr", [1e3, 1e9, 1e300])
def test_a_soft_buffer_never_overflows(snr):
    code, rng = REFERENCE.code, np.random.default_rng(0)
    buffer, soft = random_word(code, rng)[1], np.zeros(code.buffer, np.int16)
    for _ in range(64):
        transmit(buffer, 7, snr, rng.standard_normal(2000, np.float32), soft, new_modem(6, 1000))
    np.testing.assert_array_equal(soft, MAX_LLR * (1 - 2.0 * buffer))


def test_noise_is_normal_and_bits_are_fair():
    normals, bits = np.zeros(2_000_000, np.float32), np.zeros(640_001, np.uint8)
    draw_normals(np.uint64(5), normals)
    draw_bits(np.uint64(5), bits)
    first, second = normals.astype(float).reshape(2, -1)
    assert stats.kstest(normals, "norm").pvalue > 0.001
    assert stats.kstest(np.arctan2(first, second), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001
    assert normals.var() == pytest.approx(1, abs=0.004)
    assert np.sum(np.abs(normals) > 4) == pytest.approx(2e6 * 2 * stats.norm.sf(4), abs=45)
    for one, other in ((first, second), (first[1:], first[:-1]), (bits[1:], bits[:-1])):
        assert abs(np.corrcoef(one, other)[0, 1]) < 0.005
    assert np.abs(bits[:-1].reshape(-1, 64).mean(axis=0) - 0.5).max() < 0.02


def test_the_levels_of_gray_qam_carry_nearly_all_of_a_symbol():
    nmi = np.linspace(0, 1, level_information(2).shape[1])
    np.testing.assert_allclose(level_information(2)[0], nmi, atol=1e-3)
    levels = level_information(6)[:, 1:-1]
    assert (np.diff(levels, axis=0) < 0).all()
    assert (abs(nmi[1:-1] - levels.mean(axis=0) - 0.02) < 0.021).all()


def start_after(symbols, nmi):
    selector, missing = new_selector(REFERENCE.code, 6), np.ones(SEGMENTS, np.float32)
    record(selector, missing, 0, symbols, nmi)
    return choose_start(selector, missing, 200)


def test_the_rule_goes_back_after_a_fade_and_on_after_a_fair_block():
    assert start_after(264, nmi=0.02) < 100
    assert start_after(132, nmi=0.9) == pytest.approx(132 * 6, abs=30)
