"""A submitted job's first step, if it brought data: `python -m equipoise.cli.unpack FROM TO`."""

import sys

from equipoise.cli.output import printable
from equipoise.core.errors import InputError, JobError
from equipoise.core.jobs.bundle import share_data

if __name__ == "__main__":
    try:
        share_data(*sys.argv[1:])
    except (InputError, JobError, OSError) as error:
        print(printable(f"error: cannot put local data beside --out: {error}"), file=sys.stderr)
        sys.exit(1 if isinstance(error, JobError) else 2)
