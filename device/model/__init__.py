"""One version of a model on the device: its stages, from the download to the processor that runs them."""
