import csv
import json

import pytest

from harq_train.cli import main


@pytest.mark.slow
@pytest.mark.long
def test_it_draws_every_figure_and_computes_the_reference_claims(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path), "--quick", "--jobs", "2", "--json"]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert len(answer["figures"]) == 8
    for name in answer["figures"]:
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")

    with (tmp_path / "1-throughput.csv").open() as file:
        rows = {(r["scheme"], r["max_rounds"], r["snr_db"]): r for r in csv.DictReader(file)}
    assert float(rows["sc", "2", "10"]["throughput"]) == pytest.approx(2.0413, abs=1e-4)

    claims = {claim["claim"]: claim for claim in answer["claims"]}
    for name, reference, agrees in [
        ("Conventional HARQ's gap to ergodic capacity", [8.61], True),
        ("Multi-bit gain, K=2 (TS, SC)", [4.14, 4.96], True),
        ("Multi-bit gain, K=3 (TS, SC)", [5.53, 6.24], True),
        ("One-bit, unique action, TS (K=2, K=4)", [3.18, 4.66], False),
        ("One-bit, unique action, SC (K=2, K=4)", [0.00, 3.56], False),
    ]:
        ours = [float(value) for value in claims[name]["ours"].split(",")]
        assert ours == pytest.approx(reference, abs=0.011)
        assert claims[name]["agrees"] is agrees
