"""Run one simulator as a process: python -m mosaik_digmm.simulators NAME [--remote] HOST:PORT."""

import pkgutil
import sys

from mosaik_digmm.simulators import sim_config
from mosaik_digmm.simulators.serving import serve

if __name__ == "__main__":
    config = sim_config()
    if len(sys.argv) < 2 or sys.argv[1] not in config:
        sys.exit(f"Name a simulator first: {', '.join(config)}. Then give [--remote] HOST:PORT.")
    sys.exit(serve(pkgutil.resolve_name(config[sys.argv[1]]["python"])(), sys.argv[2:]))
