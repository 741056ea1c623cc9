"""Runs first in each Python process that a test starts, and saves a third of a short command's time.

Importing torch makes so many objects that the collector of cycles is kept busy, at the start and again at the exit.
"""

import atexit
import gc

gc.set_threshold(50_000, 20, 20)
atexit.register(gc.freeze)
