"""What crosses the link: the ways to send an input, codecs, packed weights, and the calibration that chooses."""
