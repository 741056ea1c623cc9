"""The report of a run: predictions held against measurements."""
