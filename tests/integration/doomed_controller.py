"""`pecmp controller`, but it gets SIGKILL at one step of the first rollout that it begins.

Usage: doomed_controller.py before|after PHASE controller ...
The step is just before or just after PHASE is stored.
"""

import os
import signal
import sys

from pecmp_cli.main import main
from pecmp_controller.store.sqlite import SqliteStore as Store


def doom(step):
    begin, advance = Store.begin, Store.advance

    def fatal(write):
        def write_and_die(store, checkpoint, *rest):
            Store.advance = fatal(advance)
            if step == ["before", checkpoint.phase]:
                os.kill(os.getpid(), signal.SIGKILL)
            write(store, checkpoint, *rest)
            if step == ["after", checkpoint.phase]:
                os.kill(os.getpid(), signal.SIGKILL)

        return write_and_die

    Store.begin = fatal(begin)


if __name__ == "__main__":
    doom([sys.argv.pop(1), sys.argv.pop(1)])
    main()
