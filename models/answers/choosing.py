"""Finds the kind that a manifest, a metric or a reply names."""

from dataclasses import replace

from ...base.errors import InputError
from ...stages.manifest import Manifest
from .boxes import Boxes
from .kind import KINDS, Kind

WHOLE = "output"


def recognised_kind(manifest: Manifest) -> str:
    """The kind of answer that a model's graph, shapes and names suggest."""
    return next(name for name, kind in reversed(KINDS.items()) if kind(manifest).recognises())


def kind_of(manifest: Manifest) -> Kind:
    """The reader of a model's own outputs."""
    manifest = _stated(manifest)
    return KINDS[manifest.answer](manifest)


def metric_names() -> list[str]:
    """Those of every kind."""
    return [kind.metric for kind in reversed(KINDS.values())]


def kind_judging(manifest: Manifest, metric: str | None = None) -> Kind:
    """The kind whose agreement has this name, or else the one that suits the model."""
    metric = metric or kind_of(manifest).default_metric()
    name, colon, setting = metric.partition(":")
    for kind in KINDS.values():
        if kind.metric == name and (judge := kind.judging(_stated(manifest), setting if colon else None)):
            return judge
    raise InputError(
        f"There is no metric {metric!r:.40}. Choose from {', '.join(metric_names())} and cosine:FLOOR with a floor "
        "between 0 and 1, or upgrade splitwire."
    )


def kind_replying(manifest: Manifest, reply: str) -> Kind:
    """The reader of the reply with this name, such as "classes:3"."""
    if reply in (WHOLE, ""):
        return Boxes(manifest, 0.0) if manifest.head else kind_of(manifest)  # a head's table is mostly padding
    kind, amount = _parsed(reply)
    return kind(_stated(manifest), amount)


def canonical_reply(reply: str) -> str:
    """A reply's name as requests spell it, with its amount. It is empty for the whole output."""
    if reply in (WHOLE, ""):
        return ""
    kind, amount = _parsed(reply)
    return kind.reply_named(amount)


def _parsed(reply: str) -> tuple[type[Kind], float]:
    name, colon, rest = reply.partition(":")
    amount = KINDS[name].amount_in(rest if colon else None) if name in KINDS else None
    if amount is None:
        raise InputError(
            f"There is no reply {reply!r:.40}. Ask for {WHOLE}, classes, classes:K, labels, labels:SCORE, embedding, "
            "boxes, boxes:SCORE or map."
        )
    return KINDS[name], amount


def _stated(manifest: Manifest) -> Manifest:
    """An edge may state no kind, or one that is unknown here."""
    return manifest if manifest.answer in KINDS else replace(manifest, answer=recognised_kind(manifest))
