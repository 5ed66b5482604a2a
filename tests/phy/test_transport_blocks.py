"""MCS tables, transport blocks and redundancy versions, against Sionna's and the rules."""

import copy
import json
import pickle
from importlib.resources import files

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from sionna.phy.fec.crc import CRCEncoder
from sionna.phy.fec.ldpc import LDPC5GEncoder
from sionna.phy.nr import TBEncoder
from sionna.phy.nr.utils import calculate_tb_size, decode_mcs_index

import harq_gym
from harq_gym import InputError, Link
from harq_gym.link.mcs import transport_formats
from harq_gym.link.modulation import input_with
from harq_gym.phy import Ldpc
from harq_gym.phy.bler_curves import bler_curves

RATE, ONE_BIT = IDS = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
MCS = {"code": "ldpc", "mcs_table": 1}
LONGEST = {1: 1502, 2: 1126}
pytestmark = pytest.mark.filterwarnings("error::UserWarning:harq_gym")


def every_index(table=1, **link):
    """A lane for each index, and the actions that send it in 1P."""
    count = len(transport_formats(table, 264))
    envs = gym.make_vec(RATE, count, code="ldpc", mcs_table=table, **link)
    envs.reset(seed=0)
    return envs, np.array([envs.encode("1p", rate_index=index) for index in range(count)])


@pytest.mark.parametrize("table", [1, 2])
def test_tables_and_sizes_are_sionnas_at_every_blocklength(table):
    lengths = range(1, LONGEST[table] + 1)
    size, crc, bits, rate = np.transpose([transport_formats(table, n) for n in lengths], (2, 0, 1))
    orders, rates = decode_mcs_index(torch.arange(size.shape[1]), table, is_pusch=False)
    assert (bits == orders.numpy()).all() and (rate == rates.numpy()).all()

    def theirs(symbols):
        coded = torch.tensor(symbols)[:, None] * orders
        given = orders.expand(coded.shape), rates.expand(coded.shape)
        return calculate_tb_size(*given, num_coded_bits=coded, return_cw_length=False)

    sizes, _, blocks, crcs, _ = theirs(lengths)
    assert (size == sizes.numpy()).all() and (crc == crcs.numpy()).all() and (blocks == 1).all()
    assert theirs([LONGEST[table] + 1])[2].max() == 2
    with pytest.raises(InputError, match=f"blocklength must be at most {LONGEST[table]} with"):
        Link(code="ldpc", mcs_table=table, blocklength=LONGEST[table] + 1)


@pytest.mark.slow_except("1-264")
@pytest.mark.parametrize(("table", "symbols"), [(1, 264), (2, 1126)])
def test_each_index_sends_the_bits_of_sionnas_transport_block_encoder(table, symbols):
    envs, actions = every_index(table, blocklength=symbols, snr_db=-40)
    envs.step(actions)
    apart = []
    held, coded = envs._lanes._processes[0].receiver.arrays(), envs.link.parts.decoder
    for index, (form, code) in enumerate(zip(coded.formats, coded.codes, strict=True)):
        payload = torch.tensor(held["payload"][index, :1, : form.payload], dtype=torch.float32)
        buffer, sent = held["buffer"][index, 0, : code.buffer], symbols * form.bits_per_symbol
        ours = buffer.take(np.arange(sent), mode="wrap")
        interleaved = ours.reshape(form.bits_per_symbol, -1).T.ravel()
        if code.payload / sent >= 0.2:  # Sionna refuses lower rates, as it does not repeat
            given = form.payload, sent, form.code_rate, form.bits_per_symbol
            chain = TBEncoder(*given, use_scrambler=False)
            if chain.ldpc_encoder._bg == f"bg{form.base_graph}":
                np.testing.assert_array_equal(interleaved, chain(payload)[0], f"index {index}")
                continue
        # It also takes the base graph from the rate with the CRC, and the standard from the MCS.
        assert form.base_graph == 2 and form.code_rate <= 0.67
        mother = LDPC5GEncoder(code.payload, min(5 * code.payload, code.buffer), bg="bg2")
        theirs = mother(CRCEncoder("CRC16")(payload))[0][:sent]
        np.testing.assert_array_equal(ours[: len(theirs)], theirs, f"index {index}")
        apart.append(index)
    assert len(apart) <= 5


@pytest.mark.parametrize("table", [1, 2])
def test_every_index_decodes_at_once_on_a_clean_channel_and_pays_its_payload(table):
    envs, actions = every_index(table, snr_db=70)
    _, rewards, *_, info = envs.step(actions)
    assert info["rate_index"].tolist() == list(range(len(actions)))
    assert (264 * rewards).round(9).tolist() == [f.payload for f in transport_formats(table, 264)]
    if table == 1:
        assert 264 * rewards[[0, 9, 16, 23, 28]] == pytest.approx([56, 352, 672, 1128, 1480])


def test_the_two_packets_of_a_block_each_keep_their_own_modulation():
    env = gym.make(RATE, **MCS, max_rounds=3, snr_trace=[-40, 70], snr_unit="db")
    env.reset(seed=0)
    first = env.step(env.unwrapped.encode("1p", rate_index=9))[4]  # QPSK, 352 bits
    obs, reward, *_, info = env.step(env.unwrapped.encode("ts", 0.25, rate_index=28))  # 64-QAM
    faded = input_with(2).carries(np.array([first["snr"]]))[0]
    assert reward == 0 and (info["rate_head"], info["rate_next"]) == (352 / 264, 1480 / 264)
    assert obs[2:4] == pytest.approx([(faded + 0.25 * 2) / 352 * 264, 0.75 * 6 / 1480 * 264])
    env.step(env.unwrapped.encode("drop", rate_index=0))  # faded again: the 64-QAM packet waits
    assert env.step(env.unwrapped.encode("ts", 0.8, rate_index=0))[1] == (1480 + 56) / 264


@pytest.mark.parametrize(
    ("env_id", "link", "index"),
    [
        (RATE, MCS, 28),
        (ONE_BIT, MCS, 12),
        ("MultiPacketHARQ-v0", {"code": "ldpc", "modulation": "64qam"}, None),
    ],
)
def test_nr_redundancy_takes_sionnas_versions_0_2_3_1_in_turn(env_id, link, index):
    env = gym.make(env_id, **link, redundancy="nr", max_rounds=6, snr_db=-40).unwrapped
    env.reset(seed=0)
    starts, form = [], env.link.parts.decoder.formats[index or 0]
    for _ in range(7):
        env.step(env.encode("1p", rate_index=index))
        held = env._lanes._processes[0].receiver.arrays()
        starts.append(held["last"][0, held["head_slot"][0], 0])
    theirs = LDPC5GEncoder(form.information_bits, 264 * form.bits_per_symbol)
    assert starts == list(theirs.get_start_positions_comp([0, 2, 3, 1, 0, 2, 0]))


@pytest.mark.slow_except("20-500")
@pytest.mark.parametrize(("index", "bits"), [(3, 500), (20, 500), (20, 1000), (28, 500)])
def test_bler_curves_pass_within_0_3_db_of_the_points_that_sionna_simulated(index, bits):
    stored = json.loads((files("sionna") / "sys/bler_tables/PDSCH_table1.json").read_text())
    entry, form = (
        stored["category"]["1"]["index"]["1"]["MCS"][str(index)],
        transport_formats(1, 264)[index],
    )
    blers = np.array(entry["CBS"][str(bits)]["BLER"])
    on_the_slope = (blers > 0.03) & (blers < 0.97)
    symbols = round(bits / (form.code_rate * form.bits_per_symbol))
    ours = bler_curves(Ldpc(bits / symbols, symbols, form.bits_per_symbol))
    needed = 10 * np.log10(ours.snrs_for(blers[on_the_slope]))
    assert len(needed) and needed == pytest.approx(np.array(entry["SNR_db"])[on_the_slope], abs=0.3)


@pytest.mark.parametrize("env_id", IDS)
@pytest.mark.parametrize("twin_of", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_vector_repeats_single_environments_and_a_copy_goes_on_alike(env_id, twin_of):
    link = MCS | {"blocklength": 120, "max_rounds": 3, "snr_db": 9, "max_episode_steps": 11}
    native, synced = (
        gym.make_vec(env_id, 3, vectorization_mode=mode, **link)
        for mode in ("vector_entry_point", "sync")
    )
    native.reset(seed=[4, 5, 6]), synced.reset(seed=[4, 5, 6])
    for step, action in enumerate(np.random.default_rng(0).uniform(-1, 1, (40, 3, 2)).astype("f4")):
        native = twin_of(native) if step == 17 else native
        (obs, reward, *_), (expected, earned, *_) = native.step(action), synced.step(action)
        assert (obs == expected).all() and (reward == earned).all()
        assert obs in native.observation_space


def test_the_checker_passes_and_the_spec_makes_the_same_link():
    env = gym.make(RATE, **MCS, joint="none", redundancy="nr")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.action_space == gym.spaces.Discrete(29)
    assert gym.make(env.spec).unwrapped.link == env.unwrapped.link
    assert Link(**env.unwrapped.link.identity) == env.unwrapped.link


def test_the_rates_follow_a_change_of_table_or_blocklength():
    link, plain = Link(**MCS, max_rounds=2), gym.make(RATE).unwrapped.link
    assert link.replace(blocklength=500, mcs_table=2) == Link(
        code="ldpc", mcs_table=2, blocklength=500, max_rounds=2
    )
    assert plain.replace(**MCS) == link and link.replace(code=None) == plain
    with pytest.warns(UserWarning, match="not carried over to the new rates: .*mcs_table=1"):
        assert link.replace(rates=[1, 2]) == plain.replace(rates=[1, 2])


def test_a_block_too_short_for_some_indices_warns_with_them():
    with pytest.warns(UserWarning, match="index .*28 cannot decode in one round"):
        Link(**MCS, blocklength=30)


@pytest.mark.parametrize(
    ("env_id", "arguments", "message"),
    [
        (RATE, {"mcs_table": 1}, "mcs_table says how real bits are sent: add code"),
        (RATE, {"code": "ldpc"}, "give mcs_table=1 or 2"),
        (RATE, MCS | {"mcs_table": 3}, "mcs_table must be"),
        (RATE, MCS | {"rates": [1, 2]}, "rates cannot go with mcs_table"),
        (RATE, MCS | {"modulation": "qpsk"}, "modulation cannot go with mcs_table"),
        (RATE, MCS | {"joint": "sc"}, "joint must be 'ts'"),
        (RATE, MCS | {"redundancy": "lte"}, "redundancy must be"),
        ("MultiPacketHARQ-v0", MCS, f"mcs_table belong to {RATE}"),
        ("MultiPacketHARQ-v0", {"redundancy": "nr"}, "redundancy says how real bits are sent"),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(env_id, arguments, message):
    with pytest.raises(InputError, match=message):
        gym.make(env_id, **arguments)


def test_an_index_out_of_the_table_is_refused():
    with pytest.raises(InputError, match=r"rate_index must be .* 0 to 28"):
        harq_gym.fixed_policy(gym.make(RATE, **MCS), "1p", rate_index=29)
