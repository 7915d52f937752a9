"""The programs and process pools that a user's model starts."""

import multiprocessing
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from functools import cache, reduce, wraps
from multiprocessing.reduction import ForkingPickler
from types import FunctionType
from typing import Any

import psutil

#: `multiprocessing` keeps one of each for the whole process.
_SERVERS = "resource_tracker", "multiprocessing.forkserver"


class Parent(threading.Thread):
    """A thread that knows which programs it has started through `subprocess`, in a worker."""

    programs: tuple[psutil.Process, ...] = ()


@cache
def set_up_worker() -> None:
    """Note the programs that a `Parent` starts, and let it have process pools."""
    start = subprocess.Popen.__init__

    @wraps(start)
    def start_and_note(program: Any, *arguments: Any, **options: Any) -> None:
        start(program, *arguments, **options)
        if isinstance(thread := threading.current_thread(), Parent):
            with suppress(psutil.Error):
                running = filter(psutil.Process.is_running, thread.programs)
                thread.programs = (*running, psutil.Process(program.pid))

    subprocess.Popen.__init__ = start_and_note  # type: ignore[method-assign, assignment]
    # A nanny's worker is a daemon, and the model's functions are in no file of this machine.
    multiprocessing.current_process().daemon = False
    ForkingPickler.reducer_override = _by_value  # type: ignore[method-assign]


def _by_value(_: Any, value: Any) -> Any:
    if not isinstance(value, FunctionType | type):
        return NotImplemented
    with suppress(AttributeError, KeyError):
        if reduce(getattr, value.__qualname__.split("."), sys.modules[value.__module__]) is value:
            return NotImplemented
    import cloudpickle

    return pickle.loads, (cloudpickle.dumps(value),)


def of_process() -> list[psutil.Process]:
    """Those that this process has started."""
    return list(psutil.Process().children())


def end(children: Iterable[psutil.Process], *, spare_pools: bool = False) -> None:
    """Kill them and theirs. A pool that has yet to be closed hangs if its workers are killed."""
    spared = {child.pid for child in multiprocessing.active_children()} if spare_pools else ()
    for child in children:
        with suppress(psutil.Error):
            line = " ".join(child.cmdline())
            if child.pid not in spared and not any(server in line for server in _SERVERS):
                for process in (child, *child.children(recursive=True)):
                    with suppress(psutil.Error):
                        process.kill()
