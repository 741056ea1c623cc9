"""`splitwire status`: ask an edge how it is doing."""

from contextlib import closing

import click

from ..protos.security import Security
from .help import Command
from .network_options import edge_option, security_options
from .output import console, print_json


@click.command(cls=Command)
@edge_option
@click.option("--json", "as_json", is_flag=True, help="Print only JSON.")
@security_options(server=False)
def command(edge: str, as_json: bool, security: Security) -> None:
    """Show what an edge serves, and how busy it is. Exits non-zero if it does not answer."""
    from ..base.text import printable
    from ..device.transport.client import EdgeClient
    from ..lab.show.plan_view import size_text

    with closing(EdgeClient(edge, security)) as client:
        status = client.connect()
    conditions = status.conditions
    agreed = None
    if status.audited_weight:
        agreed = status.agreed_weight / status.audited_weight
    elif status.audits:  # an older edge weighs them all alike
        agreed = status.audits_agreed / status.audits
    if as_json:
        plain = ("model", "untrained", "stage_count", "engine", "uptime_s", "devices", "queue_length")
        print_json(
            {name: getattr(status, name) for name in (*plain, "received_bytes", "pushed_bytes")}
            | {name: getattr(conditions, name) for name in ("version", "uses", "queue_delay_s")}
            | {"versions": list(status.versions), "inferences": sum(status.cut_counts)}
            | {"cut_counts": list(status.cut_counts), "refusals": dict(status.refusals)}
            | {name: getattr(status, name) for name in ("more_rounds", "audits", "audit_bytes", "audit_compute_s")}
            | {
                "audited_agreement": agreed,
                "audits_missed": status.audits_missed,
                "early_answers": status.early_answers,
            }
        )
        return
    cuts = ", ".join(f"{count} at cut {cut}" for cut, count in enumerate(status.cut_counts) if count)
    model = f"{status.model} (untrained)" if status.untrained else status.model
    rows = {
        "model": f"{model}, {status.stage_count} stages, {status.engine} engine",
        "version": f"{conditions.version} ({len(status.versions)} in memory), planned for {conditions.uses:g} uses",
        "up for": f"{status.uptime_s:.0f} s",
        "devices": str(status.devices),
        "queue": f"{status.queue_length} waiting, recent delay {conditions.queue_delay_s * 1e3:.1f} ms",
        "inferences": f"{sum(status.cut_counts)}: {cuts}" if cuts else "none",
        "traffic": f"{size_text(status.received_bytes)} received, {size_text(status.pushed_bytes)} of stages pushed",
        "refusals": ", ".join(f"{count} {code}" for code, count in status.refusals.items()) or "none",
    }
    if status.early_answers:
        rows["early"] = f"an exit or a draft answered {status.early_answers} of those"
    if status.more_rounds:
        rows["rounds"] = f"asked for more {status.more_rounds} times"
    if agreed is not None:
        cost = f"{size_text(status.audit_bytes)} and {status.audit_compute_s:.2f} s of computing"
        rows["audits"] = f"{agreed:.1%} agreement over {status.audits}, which cost {cost}"
    if status.audits_missed:
        rows["missed"] = f"{status.audits_missed} audits fell due and were not done"
    for name, text in rows.items():
        console.print(f"{name:<11}{printable(text)}", soft_wrap=True)
