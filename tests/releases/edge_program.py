"""Starts an edge that serves until its process ends, and prints its address.

python edge_program.py MODEL [CALIBRATION]
"""

import atexit
import json
import sys

from splitwire.edge import EdgeServer
from splitwire.models import load_model

model, *calibration = sys.argv[1:]
edge = EdgeServer(load_model(model), calibration=calibration[0] if calibration else None)
atexit.register(edge.close)
print(json.dumps({"address": edge.address}))
