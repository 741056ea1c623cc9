import json

from PIL import Image


def test_trace_summarises_and_plots(splitwire, tmp_path):
    name = "[red]drive $1, $2.csv"
    (tmp_path / name).write_text("clock;up\n0;8000\n1;0\n3;4000\n4;4000\n")
    spec = f"{name},time=clock,rate_unit=kbps"
    summary = json.loads(splitwire("trace", spec, "--json", "--plot", "out.png").stdout)
    assert (summary["duration_s"], summary["mean_mbps"], summary["outage_share"]) == (5, 3.2, 0.4)
    with Image.open(tmp_path / "out.png") as picture:
        assert picture.convert("L").getextrema()[0] < 100
    assert "3.2 Mbit/s" in splitwire("trace", spec).stdout
    assert "time=COLUMN" in splitwire("trace", name, ok=False).stderr
