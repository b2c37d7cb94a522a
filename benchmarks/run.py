"""The benchmarks of speed, and of the filter's safeguards: ``python benchmarks/run.py [--peer-python PATH]``."""

import os
import subprocess
import sys
from pathlib import Path

if __name__ == "__main__":
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    for script in ("kernel.py", "scaling.py", "waiting.py", "peers.py", "samplers.py", "online.py", "guards.py"):
        options = sys.argv[1:] if script in ("peers.py", "samplers.py") else []
        subprocess.run([sys.executable, Path(__file__).with_name(script), *options], check=True, env=environment)
