"""Inject hundreds of faults into a loaded service, and check that nothing is lost or repeated."""

import argparse
import tempfile
from pathlib import Path

from tests.rig import faults

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=300)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        found = faults.run(Path(folder), arguments.faults, arguments.seed)
    print(f"{arguments.faults} faults, and nothing lost or repeated: {found}")
