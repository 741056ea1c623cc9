"""What crosses the link: codecs, packed cuts and weights, and the calibration that chooses among them."""
