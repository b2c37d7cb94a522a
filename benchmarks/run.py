"""Run every benchmark that the manual quotes: ``python benchmarks/run.py [--peer-python PATH] [GROUP ...]``.

The group ``speed`` takes about an hour on two cores, and ``accuracy`` several. Each script can also be run alone.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent
SHARED_DATA = FOLDER.parents[1] / "shared" / "data"

GROUPS = {
    "speed": [
        "waiting.py",
        "kernel.py",
        "samplers.py",
        "networks.py",
        "peers.py",
        "online.py",
        "lorenz96.py",
        "decisions.py",
        "scaling.py",
        "threads.py",
        "cluster.py",
    ],
    "accuracy": [
        "static_problems.py",
        "forecasts.py",
        "forecasts.py --speed",
        "everyday.py",
        "everyday.py --calibration",
        "shapes.py",
        "published_posteriors.py",
        "patterns.py",
        "populations.py",
        "dosing_schemes.py",
        "sbml_suite.py",
        "petab_problems.py --gradient",
        "petab_problems.py --optimize",
        "petab_problems.py",
        "tanks.py",
        "accuracy.py",
        "wide_priors.py",
        "guards.py",
        "rigs.py",
    ],
}
WITH_PEERS = {"samplers.py", "networks.py", "peers.py", "decisions.py"}
WITH_SHARED_DATA = {"networks.py", "threads.py", "dosing_schemes.py", "sbml_suite.py", "petab_problems.py", "tanks.py"}


def run(command, peer_python):
    """Run one script, and return whether it ended without an error."""
    script, *options = command.split()
    print(f"\n=== {command}", flush=True)
    if script in WITH_SHARED_DATA and not SHARED_DATA.exists():
        print(f"It is skipped, as its data are not in {SHARED_DATA}. docs/references.md says where they come from.")
        return True
    if script in WITH_PEERS:
        options += ["--peer-python", peer_python]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    return subprocess.run([sys.executable, FOLDER / script, *options], env=environment).returncode == 0


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS), help=" or ".join(GROUPS))
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers, if not this one")
    arguments = parser.parse_args()
    if not set(arguments.groups) <= set(GROUPS):
        parser.error(f"The groups are {' and '.join(GROUPS)}, got {arguments.groups}.")
    commands = [command for group in arguments.groups for command in GROUPS[group]]
    failed = [command for command in commands if not run(command, arguments.peer_python)]
    if failed:
        sys.exit(f"These failed, or missed a target that they enforce: {', '.join(failed)}")


if __name__ == "__main__":
    main()
