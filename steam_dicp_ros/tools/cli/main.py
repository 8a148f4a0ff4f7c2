"""`steam-dicp`: parse, then import only the subcommand that was asked for, so that --help is instant."""

import logging
import os
import sys
import traceback
from collections.abc import Sequence
from importlib import import_module

from steam_dicp_ros.core.runtime.blas import single_threaded_blas
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.tools.cli.arguments import build_parser

FAILED, INTERRUPTED = 1, 130


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        prefix = "" if record.levelno < logging.WARNING else f"{record.levelname.lower()}: "
        tqdm.write(prefix + record.getMessage(), file=sys.stderr)


def describe_failure(error: Exception) -> str:
    """One line. For a fault of the program itself, it has the place that a bug report needs."""
    if isinstance(error, (SteamDicpError, OSError)):
        return str(error)
    place = traceback.extract_tb(error.__traceback__)[-1]
    return f"an internal fault at {os.path.basename(place.filename)}:{place.lineno}: {type(error).__name__}: {error}"


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    split = words.index("--ros-args") if "--ros-args" in words else len(words)
    arguments = build_parser().parse_args(words[:split])
    arguments.ros_args = words[split:]
    single_threaded_blas()
    handler = _Console()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    module, function = arguments.handler.split(":")
    try:
        return int(getattr(import_module(f"steam_dicp_ros.tools.cli.{module}"), function)(arguments) or 0)
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        log.error(describe_failure(error))
        return FAILED
    finally:
        log.removeHandler(handler)
