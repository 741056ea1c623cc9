"""`splitwire trace`: what a recorded link looks like."""

from dataclasses import asdict
from pathlib import Path

import click

from ..base.text import printable
from .help import Command
from .output import console, notes, print_json


@click.command(cls=Command)
@click.argument("file")
@click.option("--plot", type=click.Path(dir_okay=False), help="Draw the trace to a .png, .svg or .pdf file.")
@click.option("--json", "as_json", is_flag=True, help="Write the summary as JSON.")
def command(file: str, plot: str | None, as_json: bool) -> None:
    """Summarise and plot a recorded link.

    FILE is a Mahimahi trace, two columns of seconds and Mbit/s, a log of iperf, G-NetTrack, Sabre or ns-3, or a table
    with a time column and a rate or SNR column. Where the header does not say enough, add options.

    \b
      splitwire trace drive.up --plot drive.png
      splitwire trace log.csv,time=Clock,rate=Uplink,rate_unit=kbps

    \b
    Options after FILE:
      time=, rate=, snr=        a column, by name or by number from 1
      time_unit=                s, ms, us, ns, min, h or days
      rate_unit=                bps, kbps, mbps, gbps, kB/s, MB/s, or bytes since the row before
      snr_unit=                 db or linear
      bandwidth_mhz=            turns an SNR into a rate (default 2)
      decimal=, encoding=       comma or dot; a code page such as cp1251
    """
    from ..lab.show.trace_view import plot_trace, sparkline, summarise
    from ..link.specs import parse_trace

    path, trace = parse_trace(file if Path(file).exists() else file.removeprefix("trace:"))
    summary = summarise(trace)
    if plot:
        plot_trace(trace, click.format_filename(path, shorten=True), plot)
        notes.print(f"Wrote {click.format_filename(plot)}")
    for warning in trace.notes.warnings:
        notes.print(printable(f"Warning: {warning}"))
    if as_json:
        print_json(asdict(summary) | asdict(trace.notes))
        return
    missing = f", {summary.missing:,} more missing" if summary.missing else ""
    outages = f"{summary.outage_share:.1%} of the time, the longest {summary.longest_outage_s:.3g} s"
    rows = {
        "Format": f"{summary.format}, {summary.samples:,} samples{missing}",
        "Read as": printable("; ".join(trace.notes.assumed)),
        "Duration": f"{summary.duration_s:,.6g} s",
        "Mean rate": f"{summary.mean_mbps:.4g} Mbit/s",
        "5%, 50%, 95%": f"{summary.p5_mbps:.4g}, {summary.median_mbps:.4g}, {summary.p95_mbps:.4g} Mbit/s",
        "Outages": outages if summary.outage_share else "none",
    }
    if trace.radio:
        rows["Median SNR"] = f"{summary.median_snr_db:.1f} dB"
    if console.encoding.startswith("utf"):
        rows["Over time"] = sparkline(trace, 60)
    for name, value in rows.items():
        console.print(f"{name:<14}{value}", soft_wrap=True)
