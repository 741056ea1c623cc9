"""Fills in what an older edge leaves out of its replies, and withholds what it would misread."""

from ...protos import edge_pb2 as pb


def tells_its_time(reply: pb.InferReply) -> bool:
    """Whether the edge says how long it held the call. If not, only a streamed upload can time the link."""
    return reply.HasField("held_s")


def held_s(reply: pb.InferReply) -> float:
    """That time, or else as much of it as the edge has named."""
    return reply.held_s or reply.queue_s + reply.decode_s + reply.compute_s


def audit_fields(agreement: float, weight: float) -> pb.ProbeRequest:
    """An audit's outcome. One without weight has none, or an edge that ignores weights would count it as agreeing."""
    return pb.ProbeRequest(audit_agreement=agreement, audit_weight=weight) if weight else pb.ProbeRequest()
