"""Saving over a file keeps its restrictions throughout, and never costs it."""

import os
import stat
import struct

import pytest

from meenvelope._replacing import replacing

posix = pytest.mark.skipif(os.name != "posix", reason="permission bits and pipes")


@pytest.fixture
def old(tmp_path):
    (tmp_path / "fit").write_text("old")
    return tmp_path / "fit"


def assert_untouched(old):
    assert [(path.name, path.read_text()) for path in old.parent.iterdir()] == [("fit", "old")]


def test_a_failed_save_keeps_the_old_file(fit, old, monkeypatch):
    def disk_full(descriptor):
        raise OSError("no space left")

    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(OSError, match="no space"):
        fit.save(old)
    assert_untouched(old)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_the_copy_is_private_until_it_has_the_old_rights(old, mode):
    old.chmod(mode)
    with replacing(old) as file:
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
    assert stat.S_IMODE(old.stat().st_mode) == mode


@pytest.fixture
def other_group(old):
    others = [group for group in ([1] if os.geteuid() == 0 else os.getgroups()) if group != old.stat().st_gid]
    if not others:
        pytest.skip("the user is in one group only")
    os.chown(old, -1, others[0])
    old.chmod(0o640)
    return others[0]


@posix
def test_the_group_is_kept(fit, old, other_group):
    fit.save(old)
    assert old.stat().st_gid == other_group


@posix
def test_a_group_that_cannot_be_kept(fit, old, other_group, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    monkeypatch.setattr(os, "fchown", refuse)
    with pytest.raises(PermissionError, match="a group that you are not in"):
        fit.save(old)
    assert_untouched(old)


def test_an_access_list_is_kept(fit, old):
    # Linux's form: the owner may read and write, user 1 may read, the group and all others nothing.
    entries = [(0x01, 6, -1), (0x02, 4, 1), (0x04, 0, -1), (0x10, 4, -1), (0x20, 0, -1)]
    access = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(old, "system.posix_acl_access", access)
    except (AttributeError, OSError):
        pytest.skip("no access lists here")
    fit.save(old)
    assert os.getxattr(old, "system.posix_acl_access") == access


def test_a_read_only_file_is_refused(fit, old):
    old.chmod(0o444)
    with pytest.raises(PermissionError, match="read-only"):
        fit.save(old)
    assert_untouched(old)


@posix
def test_a_pipe_and_a_folder_are_refused(fit, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(FileExistsError, match="not a regular file"):
        fit.save(tmp_path / "pipe")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        fit.save(tmp_path)
    assert [path.is_fifo() for path in tmp_path.iterdir()] == [True]
