"""The `loopmark` command, in this process or as a child."""

import json
import sys
from types import SimpleNamespace

from typer.testing import CliRunner

from loopmark.cli.main import app

COMMAND = [sys.executable, "-m", "loopmark"]


def cli(*arguments):
    result = CliRunner().invoke(app, [str(argument) for argument in arguments])
    assert "Unexpected" not in result.stderr, result.stderr
    document = json.loads(result.stdout) if "--json" in arguments else None
    return SimpleNamespace(status=result.exit_code, out=result.stdout, err=result.stderr, json=document)
