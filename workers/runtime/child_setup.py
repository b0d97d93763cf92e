"""How child processes behave towards their parent."""

import multiprocessing
import os
import signal
import threading


def exit_with_parent() -> None:
    """Exit when the parent does, even by kill -9, and leave Ctrl-C for the parent to handle."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def become_background_child() -> None:
    """For forecasts, which must yield the processor to ingest and filtering."""
    exit_with_parent()
    os.nice(10)
