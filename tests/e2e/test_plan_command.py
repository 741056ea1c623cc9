import csv
import json
import subprocess
import sys

import pytest
from click.testing import CliRunner
from planning_cases import REFERENCE

from splitwire.cli.main import main

TABLE = "name,multiply_adds,output_values,parameter_count\ninput,0,16,0\na,256,16,272\nb,256,16,272\n"


@pytest.fixture
def plan(tmp_path, monkeypatch):
    """`splitwire plan --json` in this process, which is far quicker: its JSON, or with `ok=False` its complaint."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "layers.csv").write_text(TABLE)

    def run(arguments, ok=True):
        done = CliRunner().invoke(main, ["plan", "--json", *arguments.split()], catch_exceptions=False)
        assert (done.exit_code == 0) == ok, done.output
        return json.loads(done.stdout) if ok else done.stderr

    return run


@pytest.mark.parametrize("algorithm", ["optimal", "one-step"])
def test_every_reference_case(plan, algorithm):
    for case in REFERENCE:
        result = plan(
            f"--scenario paper --model {case['model']} --distance {case['distance_m']} --uses {case['uses'] or 'inf'} "
            f"--snr-floor-db {case['snr_floor_db']} --algorithm {algorithm}"
        )
        assert result["cost_by_placed"] == pytest.approx(case[algorithm], rel=1e-7)
        assert result["cost"] == result["cost_by_placed"][result["placed"]]
        assert len(result["thresholds"]) == result["placed"]


def test_planning_imports_nothing_heavy(tmp_path):
    (tmp_path / "layers.csv").write_text(TABLE)
    script = (
        "import sys; from splitwire.cli.main import main\n"
        "for flags in (['--model', 'alexnet'], ['--model', 'mlp:depth=3'], ['--table', 'layers.csv']):\n"
        "    main(['plan', '--scenario', 'paper', *flags], standalone_mode=False)\n"
        "assert not {'torch', 'scipy', 'matplotlib'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Against edge-only") == 3


@pytest.mark.parametrize(
    "flag",
    [
        "--time-weight 0.7", "--energy-weight 0", "--bandwidth-mhz 5", "--transmit-power-w 1", "--edge-power-w 2",
        "--antenna-gain 2", "--carrier-mhz 2400", "--path-loss-exponent 2.5", "--noise-w 1e-11",
        "--cycles-per-multiply-add 4", "--device-hz 1e9", "--edge-hz 1e9", "--capacitance 0", "--value-bytes 4",
        "--parameter-bytes 4",
    ],
)  # fmt: skip
def test_every_constant_moves_the_cost(plan, flag):
    base = "--model autoencoder --uses 50 --placed 4"
    assert plan(f"{base} {flag}")["cost"] != pytest.approx(plan(base)["cost"], rel=1e-4)


def test_a_table_plans_like_the_model_it_describes(plan):
    from_table = plan("--table layers.csv --algorithm one-step --uses 100")
    assert from_table == plan("--model mlp:width=16,depth=2 --algorithm one-step --uses 100")
    assert from_table["closed_form"]["placed"] == from_table["placed"]


def test_with_the_result_at_a_fast_device_nothing_is_sent(plan):
    result = plan("--table layers.csv --result-at device --device-hz 1e11 --energy-weight 0")
    assert result["thresholds"] == [None, None]
    assert result["latency_s"] == pytest.approx(512 * 100 / 1e11)


def test_links(plan):
    for distance in (70, 2000):
        by_link, by_flag = (
            plan(f"{flag}{distance} --uses 50") for flag in ("--link rayleigh:distance=", "--distance ")
        )
        assert by_link["cost_by_placed"] == pytest.approx(by_flag["cost_by_placed"])
    assert plan("--link rayleigh:power_w=2")["cost"] == pytest.approx(plan("--transmit-power-w 2")["cost"])
    each = "--table layers.csv --link rayleigh:snr_db=-15 --link rayleigh:snr_db=-15 --link rayleigh:snr_db="
    assert plan(f"{each}30")["cut_probabilities"][2] > plan(f"{each}-15")["cut_probabilities"][2]
    assert plan("--table layers.csv --link fixed:mbps=1 --placed 0")["latency_s"] == pytest.approx(1024e-6 + 512e-8)


def test_save_and_load(plan):
    saved = plan("--model autoencoder --uses 50 --algorithm one-step --save plan.json")
    assert plan("--load plan.json") == saved
    assert plan("--load plan.json --algorithm optimal") == plan("--model autoencoder --uses 50")
    assert plan("--load plan.json --placed 8")["cost"] == pytest.approx(saved["cost_by_placed"][8])


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("--distance -5", "distance"),
        ("--distance nan", "distance"),
        ("--uses 0", "--uses"),
        ("--uses nan", "--uses"),
        ("--snr-floor-db -inf", "snr_floor_db"),
        ("--placed 9", "placed"),
        ("--table missing.csv", "missing.csv"),
        ("--table layers.csv --model mlp", "--model"),
        ("--table layers.csv --save layers.csv", "replace"),
        ("--input-values 3", "--table"),
        ("--link fixed:mbps=5 --distance 9", "--distance"),
        ("--link fixed:mbps=5 --link fixed:mbps=6", "9 cuts"),
        ("--link fixed:mbps=5 --link rayleigh:snr_db=3", "same radio"),
        ("--link real", "running device"),
        ("--load layers.csv", "not JSON"),
        ("--load plan.json --uses 3", "--uses"),
        ("--plot plan.doc", ".png"),
        ("--save layers.csv/plan.json", "Cannot write"),
    ],
)
def test_bad_input_is_refused(plan, arguments, named):
    assert named in plan(arguments, ok=False)


def test_paper_draws_every_figure_and_judges_the_numbers(splitwire, tmp_path):
    printed = splitwire("paper", "--out", "out").stdout
    assert max(map(len, printed.splitlines())) <= 80

    def rows(name):
        return list(csv.DictReader((tmp_path / "out" / name).read_text().splitlines()))

    for number in range(7, 15):
        assert (tmp_path / "out" / f"figure-{number:02}.png").read_bytes().startswith(b"\x89PNG")
        assert {row["snr_floor_db"] for row in rows(f"figure-{number:02}.csv")} == {"-113.0", "-20.0"}
    drawn = [float(row["one_step_cost"]) for row in rows("figure-09.csv")[:8]]
    assert drawn == pytest.approx(REFERENCE[1]["one-step"][1:], rel=1e-7)
    (at_50_m,) = (row for row in rows("figure-13.csv") if (row["snr_floor_db"], row["distance_m"]) == ("-20.0", "50"))
    assert float(at_50_m["optimal_cost"]) == pytest.approx(min(REFERENCE[0]["optimal"]), rel=1e-7)
    judged = {(row["paper"], row["snr_floor_db"]): (row["ours"], row["verdict"]) for row in rows("claims.csv")}
    assert judged["8.73%", "-113.0"] == ("8.73%", "fitted")
    assert judged["8.73%", "-20.0"] == ("0.29%", "not reproduced")
    assert judged["> 0.91", "-113.0"] == ("0.913", "reproduced")
    assert judged["0.782%", "-113.0"] == ("1.267%", "not reproduced")
