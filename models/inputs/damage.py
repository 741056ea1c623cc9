"""Damage that shows only when a frame is wanted."""


class DamagedFrame(Exception):
    """A frame whose packets were kept could not be decoded. Whoever asked for packets to be kept skips it."""
