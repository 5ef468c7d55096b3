"""Measure, and rewrite the tables and figures in docs/. Run it in the project's folder."""

import argparse
import importlib
import os
import tempfile
from pathlib import Path

SECTIONS = (
    "speed",
    "plumbing",
    "accuracy",
    "noise",
    "coverage",
    "regression",
    "registries",
    "descriptive",
    "paper",
    "falsify",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(SECTIONS)}; default: all")
    parser.add_argument("--heart", type=Path, default=Path("../shared/heart"), help="one CSV file a hospital")
    parser.add_argument("--stroke", type=Path, default=Path("../shared/ist/ist.csv"), help="the stroke trial")
    parser.add_argument("--trials", type=Path, default=Path("../shared/trials"), help="gusto.csv, impact.csv")
    parser.add_argument("--hyperimpute", metavar="PYTHON", help="an interpreter that has HyperImpute")
    parser.add_argument(
        "--keep", type=Path, metavar="DIR", help="keep the peers' scores here, and reuse them"
    )
    parser.add_argument("--dask", metavar="ADDRESS", help="run the repeats on this Dask scheduler")
    parser.add_argument("--quick", action="store_true", help="few repeats; prints, and leaves the docs alone")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"no such section: {', '.join(unknown)}")
    with tempfile.TemporaryDirectory() as home:
        # Before numpy loads: every contender gets one thread.
        os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", PREFECT_HOME=home)
        options.keep = options.keep or Path(home)
        for section in options.sections or SECTIONS:
            importlib.import_module(f"benchmarks.{section}").run(options)


if __name__ == "__main__":
    main()
