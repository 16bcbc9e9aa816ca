"""Outside programs that a test needs."""

import os
import shutil

import pytest


def need(tool, path=None):
    """Skip without an outside program, except in CI, where that is a failure."""
    if not (path or shutil.which(tool)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{tool} is not installed")
