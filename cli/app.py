"""The `equipoise` command: its subcommands, and how a failure becomes an exit status."""

import atexit
import gc
import io
import logging
import sys
from typing import NoReturn

import typer

from equipoise.cli.command import COMMANDS, PlainHelp, action, command
from equipoise.cli.output import printable
from equipoise.core.errors import InputError, JobError
from equipoise.core.optional_imports import skip_unneeded_imports

_TRAIN_EXTRA = {
    "torch",
    "torchvision",
    "open_clip",
    "timm",
    "transformers",
    "clip_benchmark",
    "huggingface_hub",
    "sentence_transformers",
}


def build_app(names: list[str]) -> typer.Typer:
    """Build the command line, with the subcommands of these names."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )

    @app.callback()
    def describe() -> None:
        """Curate image-caption data for CLIP training, and train and evaluate models on it."""

    for name in names:
        run = command(action(name))
        # Given as the short help, a summary wraps in a narrow terminal instead of being cut.
        app.command(name, cls=PlainHelp, short_help=run.__doc__)(run)
    return app


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = "warning: " if record.levelno >= logging.WARNING else ""
        return printable(prefix + record.getMessage())


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    log = logging.getLogger("equipoise")
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)


def _spare_the_collector() -> None:
    """Imports make many lasting objects, and searching them again and again slows a short job."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _fail(message: object, status: int) -> NoReturn:
    print(printable(f"error: {message}"), file=sys.stderr)
    sys.exit(status)


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and turn its errors into a message and an exit status."""
    if arguments is None:
        arguments = sys.argv[1:]
        _spare_the_collector()
        skip_unneeded_imports()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _log_to_stderr()
    named = [name for name in COMMANDS if [name] == arguments[:1]]
    try:
        build_app(named or COMMANDS)(arguments, prog_name="equipoise")
    except (InputError, JobError) as error:
        # Ray wraps an error from a task in a subclass whose text is the remote traceback.
        _fail(getattr(error, "cause", error), 2 if isinstance(error, InputError) else 1)
    except PermissionError as error:
        _fail(getattr(error, "cause", error), 2)
    except ModuleNotFoundError as error:
        if (error.name or "").split(".")[0] not in _TRAIN_EXTRA:
            raise
        _fail(f"this command needs {error.name}: install Equipoise with the extra `train`.", 2)
