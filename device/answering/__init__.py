"""Takes one input to its answer."""
