"""ONNX files as policies. The graphs are written by hand, as another tool would write them."""

import json
import subprocess
import sys

import gymnasium as gym
import numpy as np
import onnx
import onnx.parser
import pytest

import harq_gym
from harq_gym import InputError
from harq_gym.problems import AgeOfInformation
from harq_train.cli import main

LINK = harq_gym.Link(max_rounds=2)
WEIGHTS = "<float[4, 1] weights = {0, 0, -1.5, 0}, float[1] bias = {0.8}>"
LINEAR = "{ product = MatMul(x, weights) y = Add(product, bias) }"


def linear(obs):
    return np.array([0.8 - 1.5 * obs[2]])


def saved(path, text, **metadata):
    model = onnx.parser.parse_model(f'<ir_version: 8, opset_import: ["" : 18]> policy {text}')
    for key, value in metadata.items():
        model.metadata_props.add(key=f"harq_gym.{key}", value=json.dumps(value))
    onnx.save(model, path)
    return path


def linear_file(folder, inputs="float[batch, 4] x", outputs="float[batch, 1] y", **metadata):
    return saved(folder / "p.onnx", f"({inputs}) => ({outputs}) {WEIGHTS} {LINEAR}", **metadata)


@pytest.mark.parametrize("rows", ["batch, ", "1, ", "7, ", ""])
def test_a_graph_earns_what_the_same_function_does_whatever_its_batch(tmp_path, rows):
    path = linear_file(tmp_path, f"float[{rows}4] x", f"float[{rows}1] y")
    grid = harq_gym.Grid(32, 1)
    score = harq_gym.evaluate(path, LINK, grid)
    assert score.exact
    assert score.throughput == pytest.approx(harq_gym.evaluate(linear, LINK, grid).throughput)


def test_simulate_compare_and_the_command_take_a_path(tmp_path, capsys):
    path = str(linear_file(tmp_path))
    wanted = harq_gym.evaluate(linear, LINK).throughput
    low, high = harq_gym.simulate(path, LINK, 50_000, use_regret=False).interval
    assert low < wanted < high
    assert harq_gym.compare({"mine": path}, LINK).rows[1]["throughput"] == pytest.approx(wanted)
    assert main(["evaluate", path, "--max-rounds", "2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["policies"][0]["throughput"] == pytest.approx(wanted)


def test_the_state_is_carried_and_starts_at_zero_on_a_problem(tmp_path):
    """It sends in the first 15 steps of each episode of 20, whose first two are not counted."""
    text = """(float[n, 2] observation, float[n, 1] state) => (int64[n, 1] action,
        float[n, 1] next_state) <float one = {1}, float last = {15}> {
        next_state = Add(state, one) sends = Less(state, last) action = Cast<to = 7>(sends) }"""
    env = AgeOfInformation(fails=[0.5, 0.25]).make_env(max_episode_steps=20)
    score = harq_gym.evaluate(saved(tmp_path / "p.onnx", text), env, steps=2000)
    assert score.cost == pytest.approx(13 / 18)


def test_a_graph_acts_on_what_the_wrappers_make(tmp_path):
    space = gym.spaces.Box(0, 1, (4,))
    env = gym.make("MultiPacketHARQOneBit-v0", max_rounds=2, history=1)
    env = gym.wrappers.TransformObservation(env, lambda obs: obs[:4], space)
    wanted = harq_gym.evaluate(linear, env).throughput
    assert harq_gym.evaluate(linear_file(tmp_path), env).throughput == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("env", "cause"),
    [
        (harq_gym.Link(correlation=0.5), r"shape \(batch, 4\), but env gives \(batch, 5\)"),
        (harq_gym.Link(joint="both"), r"shape \(2, 1\) for 2 .* env takes \(2, 2\)"),
        (AgeOfInformation(fails=[0.5, 0.25]), r"\(batch, 4\), but env gives \(batch, 2\)"),
    ],
)
def test_a_graph_that_does_not_fit_is_refused_with_both_shapes(tmp_path, env, cause):
    with pytest.raises(InputError, match=cause):
        harq_gym.evaluate(linear_file(tmp_path), env)


def test_inputs_and_outputs_of_unknown_meaning_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"takes x \(n, 4\), z \(n, 2\)"):
        harq_gym.evaluate(linear_file(tmp_path, "float[n, 4] x, float[n, 2] z"), LINK)
    with pytest.raises(InputError, match="has the outputs y, product"):
        harq_gym.evaluate(linear_file(tmp_path, outputs="float[n,1] y, float[n,1] product"), LINK)


def test_metadata_that_contradicts_the_environment_is_refused(tmp_path):
    path = linear_file(tmp_path, interface={"env_id": "MultiPacketHARQ-v0", "joint": "sc"})
    with pytest.raises(InputError, match="made for joint='sc', but env has joint='ts'"):
        harq_gym.evaluate(path, LINK.replace(joint="ts"))
    with pytest.raises(InputError, match="made for env_id"):
        harq_gym.evaluate(path, gym.make("MultiPacketHARQOneBit-v0", joint="sc"))


def test_the_command_opens_no_file_that_metadata_names(tmp_path, capsys):
    log = tmp_path / "snrs.txt"
    log.write_text("\n".join(map(str, range(5, 25))))
    arguments = {"max_rounds": 2, "snr_file": str(log)}
    path = str(linear_file(tmp_path, env_id="MultiPacketHARQ-v0", env_kwargs=arguments))
    assert main(["evaluate", path]) == 1
    assert "name their file with --snr-file" in capsys.readouterr().err


def test_a_missing_or_damaged_file_is_refused(tmp_path):
    path = linear_file(tmp_path, interface=7)
    whole = path.read_bytes()
    for content in (whole, whole[: len(whole) // 2], b"", b"not a model"):
        path.write_bytes(content)
        with pytest.raises(InputError, match="is damaged"):
            harq_gym.evaluate(path, LINK)
    with pytest.raises(InputError, match="is not a file"):
        harq_gym.evaluate(tmp_path / "none.onnx", LINK)


@pytest.mark.parametrize("way", ["beside", "relative", "absolute", "link"])
def test_weights_are_read_only_from_the_model_s_own_folder(tmp_path, way):
    folder = tmp_path / "model"
    folder.mkdir()
    path = linear_file(folder)
    weights = (folder if way == "beside" else tmp_path) / "weights.bin"
    weights.write_bytes(np.float32([0, 0, -1.5, 0]).tobytes())
    if way == "link":
        (folder / "weights.bin").symlink_to(weights)
    location = {"relative": "../weights.bin", "absolute": str(weights)}.get(way, "weights.bin")
    model = onnx.load(path)
    tensor = model.graph.initializer[0]
    tensor.ClearField("float_data")
    tensor.data_location = onnx.TensorProto.EXTERNAL
    tensor.external_data.add(key="location", value=location)
    path.write_bytes(model.SerializeToString())

    if way == "beside":
        wanted = harq_gym.evaluate(linear, LINK).throughput
        assert harq_gym.evaluate(path, LINK).throughput == pytest.approx(wanted)
    else:
        with pytest.raises(InputError, match="outside its own folder"):
            harq_gym.evaluate(path, LINK)


def test_without_the_extra_the_error_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(InputError, match=r"harq-gym\[onnx\]"):
        harq_gym.evaluate(linear_file(tmp_path), LINK)


@pytest.mark.slow
def test_scoring_a_graph_does_not_import_torch(tmp_path):
    arguments = ["evaluate", str(linear_file(tmp_path)), "--max-rounds", "2"]
    program = (
        "import sys; from harq_train.cli import main\n"
        f"assert main({arguments!r}) == 0 and 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
