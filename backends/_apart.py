"""Runs PuLP and Pyomo in processes of their own.

They redirect standard output, keep one stack of temporary files, log and warn for the whole process, and do not say
which child process is theirs. Apart, none of that reaches the caller or its other threads, and a solver that will not
stop can be killed. A process serves one solve at a time, and is used again. It is started with `subprocess`, since
`multiprocessing` would import the user's script again, and is barred on a Dask worker.
"""

from __future__ import annotations

import atexit
import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, ClassVar

import psutil

from flexwright.backends import _native
from flexwright.backends._backend import Settings
from flexwright.backends._controls import with_threads
from flexwright.backends._highs import own_scheduler
from flexwright.backends._interrupt import run_interruptibly
from flexwright.compilers._program import Outcome, Program
from flexwright.dsl._base.errors import SolverError

_PATIENCE_S = 3.0  # between asking a solver to stop and killing it
_LEAST_S = 0.01


@dataclass(eq=False)
class Job:
    """One solve. Its `run` sets `native` to a function that finds the solver's own model, if there is one yet."""

    run: Callable[[Job], Outcome]
    solver: str
    program: Program
    settings: Settings
    folder: Path = Path()
    native: Callable[[], Any] | None = None
    began: float = field(default_factory=time.monotonic)

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() - self.began >= self.settings.time_limit_s

    def settings_now(self) -> Settings:
        """With the time that building the model has left."""
        left_s = self.settings.time_limit_s - (time.monotonic() - self.began)
        return replace(self.settings, time_limit_s=max(left_s, _LEAST_S))

    def cancel(self) -> None:
        _native.cancel(self.native and self.native())


class _Process:
    idle: ClassVar[dict[int, list[_Process]]] = {}  # by owner, since a fork must not use its parent's

    def __init__(self) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            start_new_session=True,  # this and the flag keep a terminal's Ctrl-C away, on POSIX and on Windows
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        self._asked: float | None = None

    @staticmethod
    def take() -> _Process:
        with contextlib.suppress(IndexError):
            while (process := _Process.idle.setdefault(os.getpid(), []).pop())._child.poll() is not None:
                process.close()
            return process
        return _Process()

    def solve(self, job: Job) -> Outcome:
        self._asked = None
        self._send((job, dict(os.environ), Path.cwd()))
        self._receive()  # it has started, and the solver's time runs from here
        answer, interrupted = run_interruptibly(self._receive, self._cancel, job.settings.time_limit_s)
        if self._asked is not None and not isinstance(answer, Outcome):
            answer = Outcome("limit")
        if answer is None:
            raise SolverError(f"{job.solver} could not start or did not finish. Use the highs backend.")
        if isinstance(answer, SolverError):
            raise answer
        if self._asked is not None and answer.stop in ("infeasible", "unbounded"):
            answer = Outcome("limit")
        return replace(answer, stop="interrupted") if interrupted else answer

    def _send(self, message: object) -> None:
        assert self._child.stdin is not None
        with contextlib.suppress(OSError):  # it has ended, as the next answer will show
            _write(self._child.stdin, message)

    def _receive(self) -> Outcome | SolverError | None:
        assert self._child.stdout is not None
        with contextlib.suppress(EOFError, pickle.UnpicklingError):
            answer: Outcome | SolverError | None = pickle.load(self._child.stdout)
            return answer
        self._kill()
        return None

    def _cancel(self) -> None:
        self._asked = self._asked or time.monotonic()
        if time.monotonic() - self._asked < _PATIENCE_S:
            self._send(None)
        else:
            self._kill()

    def _kill(self) -> None:
        if self._child.poll() is None:
            _kill_children(self._child.pid)
            self._child.kill()
            self._child.wait()

    def close(self) -> None:
        self._kill()
        with contextlib.suppress(OSError), self._child:  # which closes the pipes
            pass


@atexit.register
def _close_idle() -> None:
    for process in _Process.idle.pop(os.getpid(), []):
        process.close()


def solve_apart(job: Job) -> Outcome:
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            process = _Process.take()
            try:
                outcome = process.solve(replace(job, folder=Path(folder)))
            except BaseException:
                process.close()
                raise
    except OSError as error:
        if error.errno is None:  # not the system's, but such as a TimeoutError from the user's signal handler
            raise
        raise SolverError(f"{job.solver} could not start ({error}). Use the highs backend.") from None
    _Process.idle[os.getpid()].append(process)
    return outcome


def serve() -> None:
    """The other side of `_Process`."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in (0, 1):
        os.dup2(nowhere, stream)
    jobs: queue.SimpleQueue[tuple[Job, dict[str, str], Path]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, jobs), daemon=True).start()
    while True:
        job, environment, directory = jobs.get()
        os.environ.clear()
        os.environ.update(environment)
        os.chdir(directory)
        tempfile.tempdir = str(job.folder)
        if "scip" in job.solver.lower():
            _native.make_scip_interruptible()
        _write(answers, None)
        job.began = time.monotonic()
        has_threads = "threads" in with_threads(job.solver, job.settings.threads, job.settings.native)
        with _printing_to(job.settings.log, nowhere), own_scheduler(has_threads):
            answer = attempt(job)
        os.chdir(directory.anchor)  # Windows cannot delete a folder that a process is in
        _write(answers, answer)


@contextlib.contextmanager
def _printing_to(log: Path | None, nowhere: int) -> Iterator[None]:
    with Path(log or os.devnull).open("ab") as file:
        os.dup2(file.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(nowhere, 1)


def attempt(job: Job) -> Outcome | SolverError:
    try:
        return job.run(job)
    except SolverError as error:
        return error
    except Exception as error:  # the interfaces raise all kinds, down to failed assertions
        if job.is_overdue:
            return Outcome("limit")
        cause = str(error) or type(error).__name__
        return SolverError(f"{job.solver} could not start or did not finish ({cause}). Use the highs backend.")


def _listen(requests: IO[bytes], jobs: queue.SimpleQueue[Any]) -> None:
    """A request is a job, or `None` to stop the last one. When the caller is gone, so is this process."""
    asked: set[psutil.Process] = set()
    try:
        while True:
            if (request := pickle.load(requests)) is not None:
                job = request[0]
                jobs.put(request)
                continue
            job.cancel()
            # CBC writes out its point on SIGINT. Where there is none, the caller kills it a little later.
            for child in set(psutil.Process().children(recursive=True)) - asked if psutil.POSIX else ():
                asked.add(child)
                with contextlib.suppress(psutil.Error):
                    child.send_signal(signal.SIGINT)
    finally:
        _kill_children(os.getpid())
        os._exit(0)


def _kill_children(pid: int) -> None:
    with contextlib.suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with contextlib.suppress(psutil.Error):
                child.kill()


def _write(stream: IO[bytes], message: object) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()
