"""Set-up that a child process runs when it starts."""

import multiprocessing
import os
import signal
import threading


def exit_with_parent() -> None:
    """Exit when the parent exits, even after kill -9. Ignore Ctrl-C, which the parent handles."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def become_background_child() -> None:
    """Also lower the priority, so that forecasts do not slow down ingest and detection."""
    exit_with_parent()
    os.nice(10)
