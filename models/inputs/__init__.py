"""What a device is asked to run: pictures, arrays, files, videos and cameras. Each is one `Input`."""

from .folders import existing_inputs, find_inputs
from .input import Input, inputs_in

__all__ = ["Input", "existing_inputs", "find_inputs", "inputs_in"]
