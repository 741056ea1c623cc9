"""Logs in the shapes that real tools write."""

import json
import re

import pytest

from splitwire.base.errors import InputError
from splitwire.link import parse_link
from splitwire.link.specs import parse_trace

MBPS = (2, 6, 4)


def report(sender, mbps=MBPS, received=None, protocol="TCP", reverse=0, **more):
    intervals = [{"sum": {"seconds": 1, "bits_per_second": 1e6 * one, "sender": sender}} for one in mbps]
    end = {} if received is None else {"sum_received": {"bits_per_second": 1e6 * received}}
    return {
        "start": {"test_start": {"protocol": protocol, "reverse": reverse}},
        "intervals": intervals,
        "end": end,
        **more,
    }


def iperf_text(banner, columns, *last, stream="  5"):
    rows = [f"[{stream}]   {n}.00-{n + 1}.00   sec   1 MBytes  {1000 * one} Kbits/sec" for n, one in enumerate(MBPS)]
    return "\n".join([banner, f"[ ID] Interval           Transfer     Bitrate         {columns}", *rows, *last, ""])


def iperf2_csv(extra=""):
    spans = [(f"{n}.0-{n + 1}.0", one) for n, one in enumerate(MBPS)] + [("0.0-3.0", 4)]
    return "".join(f"20240501100059,a,1,b,5001,3,{span},1,{one}000000{extra}\n" for span, one in spans)


TOTAL = "[  5]   0.00-3.00   sec  1 MBytes  {} Mbits/sec  {}"
SERVER = iperf_text("Accepted connection from a, port 1", "", TOTAL.format(4, "receiver"))
SNRS = (0, 8.451, 4.771)  # in dB, for those rates over 2 MHz


@pytest.fixture
def read(tmp_path):
    def read(content, options=""):
        (tmp_path / "log").write_text(content if isinstance(content, str) else json.dumps(content, indent=1))
        trace = parse_trace(f"{tmp_path / 'log'}{options}")[1]
        assert trace.notes.assumed
        return trace.curve.duration_s, list(trace.curve.rates_bps / 1e6), " ".join(trace.notes.warnings)

    return read


def rows(form, values=MBPS, header=""):
    return header + "".join(form.format(n=n, after=n + 1, value=value) + "\n" for n, value in enumerate(values))


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (report(False), ""),
        ("warning: something\n" + json.dumps(report(False)), ""),
        (json.dumps(report(False, MBPS[:1])) + "\n" + json.dumps(report(False, MBPS[1:]), indent=1), ""),
        (report(True, (12, 0, 0), server_output_json=report(False)), ""),
        (report(True, (12, 0, 0), server_output_text=SERVER), ""),
        (SERVER, ""),
        (iperf_text("Server listening on TCP port 5001", "", TOTAL.format(4, "")), ""),
        (SERVER.replace("Kbits", "Mbits") + iperf_text("", "", stream="SUM"), ""),
        (iperf2_csv(",0.1,0,9,0.0,0"), ""),
        (iperf2_csv(",0.1,0,9,0.0,0").replace(",", ";").replace("20240501100059", "2,02405E+13"), ""),
        (iperf2_csv(",0.1,0,9,0.0,0").replace("20240501100059", "########", 1).replace(",", "\t"), ""),
        ([{"duration_ms": 1000, "bandwidth_kbps": 1000 * one, "latency_ms": 9} for one in MBPS], ""),
        (rows("{n},{value}000000", header="time,uplinkThroughputBps\n"), ""),
        (rows("{n},99,{value}", header="time,downlink_mbps,uplink_mbps\n"), ""),
        (rows("{n},99,{value}", header="time,dl_mbps,rate_mbps\n"), ""),
        (rows("{after},{value}", (250, 750, 500), "time,kilobytes\n"), ",rate=2,rate_unit=kB"),
        (rows("170000000{after}000 {after}000 1.5 2.5 {value}000 1000", (250, 750, 500)), ""),
        ("time,mbps\n20240501235959,2\n20240502000000,6\n20240502000001,4\n", ""),
        ("time,mbps\n2024-03-10 01:59:59 CST,2\n2024-03-10 03:00:00 CDT,6\n2024-03-10 03:00:01 CDT,4\n", ""),
        (rows("2024-01-15T10:00:0{n}+01:00[Europe/Berlin],{value}", header="time,mbps\n"), ""),
        (
            rows(
                "2024.01.15_10.00.0{n}\t-99\t-9\t{value}\t7\t1\t",
                SNRS,
                "Timestamp\tLevel\tQual\tSNR\tDL_bitrate\tUL_bitrate\t\n",
            ),
            "",
        ),
        (
            rows(
                "DL\t{n}\t1\t1\t30\t0\nUL\t{n}\t1\t1\t{value}\t \t0", SNRS, "\ttime\tcellId\trnti\tSINR(dB)\tcorrupt\n"
            ),
            "",
        ),
        (rows("{n}\t1\t1\t1\t{value}", (1, 7, 3), "% time\tcellId\tIMSI\tRNTI\tsinr\n"), ""),
    ],
)
def test_each_shape_gives_the_same_link_and_no_warning(read, content, options):
    assert read(content, options) == (pytest.approx(3), pytest.approx(MBPS, rel=1e-3), "")


@pytest.mark.parametrize(
    ("content", "mbps"),
    [
        (report(True, (12, 0, 0), received=3.5), 3.5),
        (report(True, (12, 0, 0)), 4),
        (report(True, (100,) * 3, received=20, protocol="UDP"), 20),
        (report(True, (100,) * 3, protocol="UDP") | {"end": {"sum": {"bits_per_second": 1e8, "lost_percent": 80}}}, 20),
        (
            iperf_text("Connecting to host a", "Retr  Cwnd", TOTAL.format(4, "sender"), TOTAL.format(3.5, "receiver")),
            3.5,
        ),
        (iperf_text("Client connecting to a, UDP", "", TOTAL.format(4, ""), "Server Report:", TOTAL.format(1, "")), 1),
    ],
)
def test_a_senders_intervals_give_way_to_the_receivers_mean(read, content, mbps):
    duration_s, rates, warning = read(content)
    assert (duration_s, rates) == (3, pytest.approx([mbps] * 3)) and "receiver's log" in warning


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        (report(False, reverse=1), "", "downlink"),
        (iperf_text("Connecting to host a\nReverse mode, remote host a is sending", ""), "", "downlink"),
        (iperf2_csv(), "", "which end"),
        (rows("{n}000 {value}000"), "", "time_unit=ms.*rate_unit=kbps"),
        (rows("{n},{value}", header="time,rate (Bps)\n"), "", "rate_unit=bps"),
        (rows("{n},{value}", header="time,download_mbps\n"), "", "downlink"),
        (rows("{n},{value}", (-55, -60), "time,rssi\n"), ",snr=rssi", "dBm"),
        (rows("{n},{value}", (3, 120), "time,sinr\n"), "", "snr_unit=linear"),
        (rows("{n},0", range(9), "time,snr\n"), "", "placeholder"),
        (rows("{n}\t1\t{n}\t{value}", header="time\tcellId\trnti\tSINR(dB)\n"), "", "3 devices"),
    ],
)
def test_a_doubtful_reading_is_warned_of(read, content, options, warning):
    assert re.search(warning, read(content, options)[2])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (report(True, protocol="UDP"), "receiver's log"),
        ([{"name": 1}], "JSON of another kind"),
        ("time,downlink_mbps,uplink_mbps,sinr\n0,500,20,15\n1,500,20,15\n", "rate=uplink_mbps"),
        ("time,tx_bytes\n0,5\n1,5\n", "rate=tx_bytes,rate_unit=bytes"),
        ("time,mbps\n10:00:00 CST,1\n10:00:01 PST,1\n", "zone changes"),
        ("1\n" * (17 << 20), "over 32 MiB"),
    ],
    ids=range(6),
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_row_of_iperf2_whose_span_is_spoiled_is_named(read):
    with pytest.raises(InputError, match=r"line 2: '01-Feb'"):
        read(iperf2_csv().replace("1.0-2.0", "01-Feb"))


def test_a_damaged_first_value_is_no_comment(tmp_path):
    (tmp_path / "snr.csv").write_text("snr_db\n#DIV/0!\n5.5\n10.5\n")
    with pytest.raises(InputError, match="line 2"):
        parse_link(f"empirical:{tmp_path / 'snr.csv'}")
