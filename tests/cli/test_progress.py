"""Progress bars."""

import os
import pty
import re
import subprocess

from support.command import COMMAND
from support.model_file import write_model


def test_long_work_shows_progress_on_a_terminal_and_nowhere_else():
    ours, theirs = pty.openpty()
    command = [*COMMAND, "evaluate", write_model(), "--runs", "64", "--samples", "1e9", "--json"]
    process = subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    )
    os.close(theirs)
    shown = b""
    while not re.search(rb"\d s  Simulating", shown):
        shown += os.read(ours, 4096)
    process.terminate()
    assert process.communicate()[0] == b'{"error": "Interrupted before the work was finished."}\n'
    os.close(ours)
