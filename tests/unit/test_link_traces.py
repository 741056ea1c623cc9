import json

import numpy as np
import pytest

from splitwire.base.errors import InputError
from splitwire.lab.show.trace_view import summarise
from splitwire.link import parse_link
from splitwire.link.specs import parse_trace
from splitwire.link.traces import read_trace

# 8 Mbit/s for 1 s, an outage of 2 s, and 4 Mbit/s for 2 s
STEPS = "0 8\n1 0\n3 4\n4 4\n"


def intervals(*rows):
    return [{"sum": {"seconds": s, "bits_per_second": mbps * 1e6, "omitted": mbps == 99}} for s, mbps in rows]


IPERF = intervals((1, 99), (1, 8), (2, 0), (2, 4))


@pytest.fixture
def saved(tmp_path):
    def save(text, name="trace.txt"):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    return save


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (STEPS, ""),
        ("# seconds Mbit/s\n" + STEPS, ""),
        ("100 -\n101 6\n101 10\n102 0\n103 -\n104 4\n105 4\n106 -\n", ""),
        ("Drive;;\nTime (ms);Note;Rate [kB/s]\n0;a;1000,0\n1000;b;0\n3000;c;500\n4000;d;500\n", ""),
        ("timeMs,dl_mbps,ul_mbps\n0,1,8\n1000,1,0\n3000,1,4\n4000,1,4\n", ""),
        ("time,bits_per_second\n23:59:59,8e6\n00:00:00,0\n00:00:02,4e6\n00:00:03,4e6\n", ""),
        ("time,Mbps\n" + "".join(f"2024-03-01T10:00:0{row.replace(' ', 'Z,')}\n" for row in STEPS.splitlines()), ""),
        ("date,Mbps\n1/3/2024 11:59:59 PM,8\n2/3/2024 12:00:00 AM,0\n2/3/2024 0:00:02,4\n2/3/2024 0:00:03,4\n", ""),
        ("a,b\n8000,0\n0,1\n4000,3\n4000,4\n", ",time=b,rate=A,rate_unit=kbps"),
        ("7 0 8\n7 1000 0\n7 3000 4\n7 4000 4\n", ",time=2,rate=3,time_unit=ms"),
        (json.dumps({"start": {}, "intervals": IPERF}, indent=1), ""),
        ("\n".join(json.dumps({"event": "interval", "data": one}) for one in IPERF), ""),
    ],
)
def test_every_format_gives_the_same_trace(saved, text, options):
    summary = summarise(parse_trace(saved(text) + options)[1])
    assert (summary.duration_s, summary.mean_mbps, summary.longest_outage_s) == pytest.approx((5, 3.2, 2))
    assert (summary.p5_mbps, summary.median_mbps, summary.p95_mbps) == (0, 4, 8)


def test_mahimahi_delivers_packets_at_their_stamps_and_loops(saved):
    passage = parse_link("trace:" + saved("10\n10\n20\n1000\n")).begin(0, 0)
    took_s = [passage.upload_s(0, 0, 1500 * packets) for packets in (2, 3, 4, 6, 400)]
    assert took_s == pytest.approx([0.01, 0.02, 1, 1.01, 100])


def test_gnettrack_uses_the_snr_and_not_the_traffic(saved):
    rows = [f"2019.12.14_10.16.{second},-99,{snr},7,1" for second, snr in ((30, 0), (31, "-"), (32, 11.761), (34, 0))]
    path = saved("\n".join(["Timestamp,RSRP,SNR,DL_bitrate,UL_bitrate", *rows]))
    link = parse_link(f"trace:{path},bandwidth_mhz=1")
    assert link.reports_snr
    assert link.begin(0, 0).read(0, 1.5).snr == pytest.approx(1)
    assert link.begin(0, 0).read(0, 2.5).rate_bps == pytest.approx(4e6, rel=1e-4)


def test_uploads_wait_out_outages_from_any_offset(saved):
    link = parse_link(f"trace:{saved(STEPS, 'a, b: c,d=1.txt')},offset_s=0.5")
    passage = link.begin(0, 0)
    assert [passage.upload_s(0, 0, size) for size in (0, 5e5, 1e6, 2e6)] == pytest.approx([0, 0.5, 3.5, 5])
    assert link.begin(0, 500).upload_s(0, 1, 5e5) == pytest.approx(2.5)
    in_outage = passage.read(0, 1.5)
    assert in_outage.snr == 0 < in_outage.rate_bps == link.channel().radio.rate_bps(0.0)
    for start_s, size in np.random.default_rng(0).uniform(0, (20, 5e6), (100, 2)):
        assert passage.carried_bytes(0, start_s, passage.upload_s(0, start_s, size)) == pytest.approx(size)


def test_the_floor_makes_an_outage_cost_about_what_it_does(saved):
    link = parse_link(f"trace:{saved(STEPS)},fit=1")
    passage = link.begin(0, 0)
    waits_s = [passage.upload_s(0, time_s, 40_000) for time_s in np.linspace(1.1, 3, 20)]
    assert 8 * 40_000 / passage.read(0, 2).rate_bps == pytest.approx(np.mean(waits_s), rel=0.1)


def test_neither_the_planner_nor_a_reading_sees_the_future(saved):
    rates = np.random.default_rng(0).integers(0, 9, 100)
    other = np.append(rates[:50], 3 * rates[50:] + 1)
    link, changed = (
        parse_link("trace:" + saved("".join(f"{second} {rate}\n" for second, rate in enumerate(one))) + ",offset_s=7")
        for one in (rates, other)
    )
    assert link.channel() == changed.channel()
    assert all(link.begin(0, 0).read(0, at_s) == changed.begin(0, 0).read(0, at_s) for at_s in np.linspace(0, 43, 500))
    assert link.begin(0, 0).read(0, 43.01) != changed.begin(0, 0).read(0, 43.01)
    assert [(time_s + 7) % 100 for time_s in link.start_times(5)] == pytest.approx([55, 65, 75, 85, 95], abs=1)


def test_a_trace_may_start_with_a_long_outage(saved):
    link = parse_link("trace:" + saved("0 0\n8 8\n9 8\n10 8\n"))
    assert link.begin(0, 0).upload_s(0, 0, 1e6) == pytest.approx(9)
    assert link.channel().downlink_bps > 0


def test_a_long_trace_gives_a_bounded_history(saved):
    link = parse_link("trace:" + saved("".join(f"{second} 5\n" for second in range(50_000))))
    assert link.channel().history.rates_bps == pytest.approx([5e6] * 20_000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("0 0\n1 0\n", "carries nothing"),
        ("0\n0\n", "lasts 0 ms"),
        ("0 5\n", "only one time"),
        ("0 5\n2 5\n1 5\n", "line 3.*time goes back"),
        ("0 5\n1 -5\n", "line 2.*negative rate"),
        ("0 5e6\n1 5e6\n", "rate_unit=bps"),
        ("5.5\n3\n", "line 1.*Mahimahi"),
        ("0,5,1,25\n1,5,2,5\n", "4 columns and no header"),
        ("time,rate\n0,5\n1,5\n", "names no unit"),
        ("time,mbps,snr\n0,5,1\n1,5,1\n", "both a rate and an SNR"),
        ("time,a_mbps,b_mbps\n0,5,1\n1,5,1\n", "several columns"),
        ("time,mbps\n1700000000000,5\n1700000001000,5\n", "time_unit"),
        ("time,mbps\n45352.42813,5\n45352.42814,5\n", "spreadsheet's dates"),
        ("time,mbps\n1/2/2024 10:00:00,5\n3/5/2024 10:00:00,5\n", "day and month"),
        ('{"intervals": [], "error": "unable to connect"}', "unable to connect"),
        ('{"name": 1}', "not an iperf3 report"),
    ],
)
def test_what_is_unusable_or_ambiguous_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        parse_link("trace:" + saved(text))


def test_the_sample_traces_have_their_published_means(shared_data):
    for name, mean_mbps in (("ATT-LTE-driving-2016.up", 1.91), ("TMobile-UMTS-driving.up", 0.94)):
        _, trace = parse_trace(str(shared_data / "traces" / "mahimahi" / name))
        assert summarise(trace).mean_mbps == pytest.approx(mean_mbps, abs=0.005)


def test_a_lone_column_with_a_header_is_not_taken_for_packets_in_silence(tmp_path):
    (path := tmp_path / "times.csv").write_text("time_s\n0\n1\n2\n")
    assert "add its column of rates" in read_trace(path).notes.warnings[0]
