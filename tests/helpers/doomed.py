"""Run cipherfill, and SIGKILL it just before its n-th change to the file system.

Usage: doomed.py N LOG ARGUMENT...   Each message that it posts is noted in LOG, with its hash, and
each draw of noise that it stores in LOG.noise.
"""

import hashlib
import os
import signal
import sys
from pathlib import Path

from cipherfill.cli.main import main

sys.dont_write_bytecode = True
left, log = int(sys.argv.pop(1)), Path(sys.argv.pop(1))


def count_down(event, arguments):
    global left
    if event in ("os.rename", "os.link", "os.remove"):
        left -= 1
        if left == 0:
            os.kill(os.getpid(), signal.SIGKILL)
    if event == "os.rename" and Path(arguments[1]).name.startswith("noise-"):
        with log.with_suffix(".noise").open("a") as file:
            file.write(f"{arguments[1]}\n")
    if event == "os.link" and str(arguments[1]).endswith(".msg"):
        digest = hashlib.sha256(Path(arguments[0]).read_bytes()).hexdigest()
        with log.open("a") as file:
            file.write(f"{Path(arguments[1]).name} {digest}\n")


sys.addaudithook(count_down)
main()
