import os

import pytest

from rbds.tools.files import write_atomically


def test_a_private_file_stays_private_even_while_it_is_written(tmp_path, monkeypatch):
    path = tmp_path / "private"
    path.touch(mode=0o600)
    modes = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: modes.append(os.fstat(descriptor).st_mode))
    write_atomically(path, b"new")
    assert [mode & 0o777 for mode in (*modes, path.stat().st_mode)] == [0o600, 0o600]


@pytest.mark.parametrize("exists", [True, False])
def test_a_link_is_followed(tmp_path, exists):
    real = tmp_path / "elsewhere/real"
    real.parent.mkdir()
    if exists:
        real.write_bytes(b"old")
    link = tmp_path / "link"
    link.symlink_to(real)
    write_atomically(link, b"new")
    assert link.is_symlink()
    assert real.read_bytes() == b"new"


def test_only_what_a_killed_write_left_long_ago_is_cleared_away(tmp_path):
    abandoned = tmp_path / f".{'a' * 32}.partial"
    in_use = tmp_path / f".{'b' * 32}.partial"
    not_ours = tmp_path / ".thesis.partial"
    for path in (abandoned, in_use, not_ours):
        path.touch()
    for path in (abandoned, not_ours):
        os.utime(path, (0, 0))
    write_atomically(tmp_path / "new", b"")
    assert set(tmp_path.iterdir()) == {in_use, not_ours, tmp_path / "new"}
