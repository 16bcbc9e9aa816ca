"""The `loopmark` command: its subcommands, and its exit status."""

import gc
import sys
import warnings
from typing import Annotated

import typer

from loopmark import __version__
from loopmark.cli import console
from loopmark.cli.demo import demo
from loopmark.cli.design import design
from loopmark.cli.detect import detect
from loopmark.cli.evaluate import evaluate
from loopmark.cli.example import example
from loopmark.cli.excite import excite
from loopmark.cli.export_c import export_c
from loopmark.cli.export_fmu import export_fmu
from loopmark.cli.identify import identify
from loopmark.cli.inspect import inspect
from loopmark.cli.keygen import keygen
from loopmark.cli.plc import plc
from loopmark.cli.protect import protect
from loopmark.cli.simulate import simulate
from loopmark.cli.tags import tags
from loopmark.cli.watch import watch

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for command in (
    demo,
    example,
    design,
    simulate,
    detect,
    evaluate,
    inspect,
    identify,
    keygen,
    export_c,
    export_fmu,
    watch,
    tags,
    excite,
    protect,
    plc,
):
    app.command()(console.guarded(command))


def _version(asked: bool) -> None:
    if asked:
        print(f"loopmark {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_version, help="Show the version.")] = False,
) -> None:
    """Find out whether a control loop's sensors are telling the truth.

    Exit status: 0 fine, 1 an alarm was raised (detect, watch and protect), 2 bad input or any other failure.
    """


def main() -> None:
    warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # The libraries make a great many objects that never die. Looking through them at every turn, and
    # again at exit, is a fifth of a short command's time.
    gc.set_threshold(50_000)
    try:
        app(prog_name="loopmark")
    finally:
        gc.freeze()
