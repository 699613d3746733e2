import os
import select
import sys

import pytest

from dolfinx_grr import progress as module
from dolfinx_grr.progress import no_progress, progress

pytestmark = pytest.mark.serial


def job():
    with progress("outer", 3) as advance:
        for _ in range(3):
            with progress("inner") as step:
                step(1)
            advance(1)


def test_only_a_terminal_shows_the_outermost_bar(monkeypatch, capsys):
    termios = pytest.importorskip("termios")
    monkeypatch.setattr(module, "_DELAY", 0)
    job()
    assert capsys.readouterr().err == ""
    screen, line = os.openpty()
    termios.tcsetwinsize(line, (24, 80))
    with open(screen, "rb", buffering=0) as shown, open(line, "w") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", terminal)
        with no_progress():
            job()
        assert not select.select([shown], [], [], 0.05)[0]
        job()
        text = b""
        while select.select([shown], [], [], 0.05)[0]:
            text += shown.read(4096)
    assert b"outer" in text and b"3/3" in text and b"inner" not in text
