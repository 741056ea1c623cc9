"""Texts in a refusal by which a device knows its cause. Every release must keep them."""

EDGE_FAILED = "The edge failed on this request. See its log."
NO_VIDEO = "This edge decodes no video."
