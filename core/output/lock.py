"""One job per output folder. A lock dies with its holder, so a killed job can be resumed."""

import _thread
import errno
import fcntl
import json
import os
import socket
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

from equipoise.core.errors import InputError, JobError
from equipoise.core.files import remote, storage
from equipoise.core.progress import log

LOCK_NAME = ".lock"
RENEW_SECONDS = 5.0
EXPIRY_SECONDS = 30.0


def exclusive(folder: str) -> AbstractContextManager[None]:
    """Hold `folder` inside the block, or refuse because another job does."""
    return (
        _lease(folder) if storage.is_remote(folder) or _lacks_locks(folder) else _file_lock(folder)
    )


def _lacks_locks(folder: str) -> bool:
    """Some cluster file systems, such as Lustre, can be mounted without them."""
    try:
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    return False


def _busy(folder: str) -> InputError:
    return InputError(f"{folder}: another job is writing here. Wait for it, or use another --out.")


@contextmanager
def _file_lock(folder: str) -> Iterator[None]:
    path = f"{folder}/{LOCK_NAME}"
    try:
        with storage.explaining_full_disk(folder):
            os.makedirs(folder, exist_ok=True)
            descriptor = os.open(path, os.O_CREAT | os.O_WRONLY, 0o666)
    except OSError as error:
        raise InputError(f"{folder}: cannot be an output folder ({error.strerror}).") from error
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # A holder that finished between our open and our lock has unlinked this file.
            held = os.path.samestat(os.fstat(descriptor), os.stat(path))
        except (BlockingIOError, FileNotFoundError):
            held = False
        if not held:
            raise _busy(folder)
        try:
            yield
        finally:
            storage.remove(path)
    finally:
        os.close(descriptor)


@contextmanager
def _lease(folder: str) -> Iterator[None]:
    """Object stores have no locks, so the holder shows that it is alive by rewriting a file."""
    url = f"{folder}/{LOCK_NAME}"
    lease: dict[str, Any] = {"job": uuid.uuid4().hex, "machine": _machine(), "pid": os.getpid()}
    _acquire(folder, url, lease)
    released, lost = threading.Event(), threading.Event()

    def is_ours() -> bool:
        return bool((storage.read_json(url) or lease)["job"] == lease["job"])

    def renew() -> None:
        while not released.wait(RENEW_SECONDS):
            with suppress(InputError, JobError):
                if not is_ours():
                    lost.set()
                    _thread.interrupt_main()
                    return
                storage.write_json(url, {**lease, "renewed": time.time()})

    renewer = threading.Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    except KeyboardInterrupt:
        if lost.is_set():
            raise JobError(f"{folder}: another job took over while this one stalled.") from None
        raise
    finally:
        released.set()
        renewer.join()
        with suppress(InputError, JobError):
            if is_ours():
                storage.remove(url)


def _acquire(folder: str, url: str, lease: dict[str, Any]) -> None:
    if held := storage.read_json(url):
        if _is_alive(url, held):
            raise _busy(folder)
        storage.remove(url)

    content = json.dumps(lease).encode()
    try:
        # A retried request finds the file that its first attempt made, so look at who owns it.
        with suppress(FileExistsError):
            remote.call(url, lambda store: store.create(url, content))
    except NotImplementedError:
        # With no conditional write, the last of several jobs wins, once all have had their turn.
        if storage.exists(url):
            raise _busy(folder) from None
        storage.write_bytes(url, content)
        time.sleep(RENEW_SECONDS / 2)
    except FileNotFoundError as error:
        raise InputError(f"{folder}: cannot be an output folder ({error}).") from error
    if storage.read_json(url) != lease:
        raise _busy(folder)


def _is_alive(url: str, held: dict[str, Any]) -> bool:
    if held["machine"] == _machine():
        try:
            os.kill(held["pid"], 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    # Watching for a change needs no agreement between clocks.
    log.info("%s is held; waiting up to %.0f s for a sign of life", url, EXPIRY_SECONDS)
    deadline = time.monotonic() + EXPIRY_SECONDS
    while time.monotonic() < deadline:
        time.sleep(RENEW_SECONDS / 5)
        if (now := storage.read_json(url)) != held:
            return now is not None
    return False


def _machine() -> str:
    """Names the space in which process ids mean the same; containers may share a host name."""
    with suppress(OSError):
        return f"{socket.gethostname()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()
