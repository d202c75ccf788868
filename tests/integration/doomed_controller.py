"""`pecmp controller`, but it signals itself at one step of a rollout, whenever a file says so.

Usage: doomed_controller.py FILE controller ...
FILE, which it then removes, holds `SIGKILL|SIGSTOP before|after PHASE`: just before or just after
PHASE is stored.
"""

import signal
import sys
from pathlib import Path

from pecmp_cli.main import main
from pecmp_controller.store.etcd.store import EtcdStore
from pecmp_controller.store.sqlite import SqliteStore


def fatal(write, file):
    def reach(*step):
        if file.exists() and (words := file.read_text().split())[1:] == list(step):
            file.unlink()
            signal.raise_signal(signal.Signals[words[0]])

    def write_and_die(store, checkpoint, *rest):
        reach("before", checkpoint.phase)
        write(store, checkpoint, *rest)
        reach("after", checkpoint.phase)

    return write_and_die


if __name__ == "__main__":
    doom = Path(sys.argv.pop(1))
    for store in (SqliteStore, EtcdStore):
        store.begin, store.advance = fatal(store.begin, doom), fatal(store.advance, doom)
    main()
