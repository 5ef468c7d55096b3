"""Measure, and rewrite the tables and figures in docs/. Run it in the project's folder."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

SECTIONS = ("speed", "scaling", "plumbing", "paper", "accuracy", "coverage", "falsify")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--heart", type=Path, default=Path("../shared/heart"), help="one CSV file a hospital")
    parser.add_argument("--dask", metavar="ADDRESS", help="run the repeats on this Dask scheduler")
    parser.add_argument("--quick", action="store_true", help="fewer repeats in the statistical sections")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as home:
        # Before numpy loads: every contender gets one thread.
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", PREFECT_HOME=home)
        for section in options.sections or SECTIONS:
            importlib.import_module(f"benchmarks.{section}").run(options)


if __name__ == "__main__":
    main()
