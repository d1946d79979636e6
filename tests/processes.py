"""Running Python in real child processes."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parent.parent


def run_python(*arguments, expect=0):
    # Lightning leaves rank and seed variables behind in the test process.
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PL_", "MASTER_", "LOCAL_RANK", "WORLD_"))}
    environment = inherited | {
        "PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests' / 'startup'}",
        "MASTER_ADDR": "127.0.0.1",
    }
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)], env=environment, start_new_session=True, **pipes
    ) as child:
        try:
            output, errors = child.communicate(timeout=300)
        finally:
            with suppress(ProcessLookupError):  # a rank may outlive a failed parent
                os.killpg(child.pid, signal.SIGKILL)
    assert child.returncode == expect, errors[-4000:]
    return output
