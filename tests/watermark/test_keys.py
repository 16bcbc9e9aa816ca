"""Key files, and keeping keys secret."""

import os

import pytest
from support.command import cli
from support.keys import KEY

import loopmark
from loopmark import Key


def test_keygen_is_private_and_never_overwrites(tmp_path):
    made = cli("keygen", "a.key")
    text = (tmp_path / "a.key").read_text()
    assert os.stat("a.key").st_mode & 0o777 == 0o600
    assert Key.load("a.key").reveal().hex() in text and text.split()[1] not in made.out
    assert cli("keygen", "-o", "a.key").status == 2
    assert (tmp_path / "a.key").read_text() == text and [path.name for path in tmp_path.iterdir()] == [
        "a.key"
    ]
    os.chmod("a.key", 0o644)
    with pytest.warns(UserWarning, match="chmod 600"):
        Key.load("a.key")


def test_a_key_file_of_format_1_opens(tmp_path):
    (tmp_path / "k").write_text(f"loopmark-key-1 {KEY.hex()}\r\n", encoding="utf-16")
    os.chmod("k", 0o600)
    assert Key.load("k") == Key(KEY)


def test_keys_stay_out_of_logs_reports_and_reprs(model, tmp_path):
    Key(KEY).save("k")
    loop = loopmark.load(model).start("k")
    nonce = cli("simulate", model, "-o", "log.csv", "--samples", 300, "--key", "k", "--json").json["nonce"]
    checked = cli("detect", model, "log.csv", "--key", "k", "--nonce", nonce, "--report", "r.html")
    assert checked.status == 0
    mistaken = cli("detect", model, "log.csv", "--key", KEY.hex(), "--nonce", nonce)
    texts = [repr(loop), repr(vars(loop)), checked.out, checked.err, mistaken.err]
    for text in [*texts, (tmp_path / "log.csv").read_text(), (tmp_path / "r.html").read_text()]:
        assert KEY.hex() not in text and repr(KEY) not in text
