"""Run every benchmark, or those named, on whatever device JAX finds. Each gets a fresh process."""

from __future__ import annotations

import os
import subprocess
import sys
from pathlib import Path

NAMES = (
    "waiting",
    "svensson",
    "estimators",
    "posteriors",
    "splines",
    "smith_wilson",
    "lives",
    "dynamics",
    "term_premia",
    "forecasts",
    "scenarios",
    "reading",
    "swaps",
    "scaling",
    "processes",
    "stragglers",
    "thin_markets",
    "several_curves",
    "outside",
    "short_end",
    "updates",
    "every_model",
)


def main() -> None:
    # With a cache, compile times would read as zero.
    cold = {
        name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"
    }
    cold["TERMSTRUCT_COMPILE_CACHE"] = "off"
    subprocess.run([sys.executable, "-m", "termstruct", "doctor"], check=True)
    failed = []
    for name in sys.argv[1:] or NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.run(
            [sys.executable, str(Path(__file__).with_name(f"{name}.py"))], env=cold
        ).returncode:
            failed.append(name)
    sys.exit(f"These failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
