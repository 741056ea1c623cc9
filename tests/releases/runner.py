"""Runs one Python command after another in this process, since starting one takes longer than most checks.

Each line of input is a JSON list of Python's arguments. Each line of output has that command's output and error.
"""

import io
import json
import os
import runpy
import sys
import traceback
from contextlib import redirect_stdout


def run(arguments):
    """The error that the command ended with, if any."""
    is_module = arguments[0] == "-m"
    sys.argv = arguments[1:] if is_module else arguments
    start = runpy.run_module if is_module else runpy.run_path
    try:
        start(sys.argv[0], run_name="__main__")
    except SystemExit as ending:
        return f"It exited with {ending.code}." if ending.code else None
    except Exception:
        return traceback.format_exc()
    return None


def main():
    # What a library prints by itself must not pass for a reply.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    for line in sys.stdin:
        with redirect_stdout(io.StringIO()) as output:
            error = run(json.loads(line))
        print(json.dumps({"output": output.getvalue(), "error": error}), file=replies, flush=True)


if __name__ == "__main__":
    main()
