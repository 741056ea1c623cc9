"""Texts in a refusal by which a device knows its cause. They are part of the protocol."""

EDGE_FAILED = "The edge failed on this request. See its log."
NO_VIDEO = "This edge decodes no video."
