"""Ways to run the command line."""

import json
import logging
import subprocess
import sys
from dataclasses import dataclass

from equipoise.cli.app import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


def argv(*arguments):
    return [sys.executable, "-m", "equipoise.cli", *map(str, arguments)]


def run_here(capsys, *arguments):
    capsys.readouterr()
    status = 0
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as stop:
        status = stop.code or 0
    finally:
        log = logging.getLogger("equipoise")
        log.handlers, log.propagate = [], True
    return Outcome(status, *capsys.readouterr())


def run_apart(*arguments, **popen):
    done = subprocess.run(argv(*arguments), capture_output=True, text=True, check=False, **popen)
    return Outcome(done.returncode, done.stdout, done.stderr)
