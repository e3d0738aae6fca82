import errno
import json
import os
import socket
import stat
import subprocess

import pytest
import xarray as xr

import mcq
from mcq.cli._compile_cache import remove_damaged_entries
from mcq.results.lock import locked
from tests.support import command

fcntl = pytest.importorskip("fcntl")


@pytest.fixture
def out(config, tmp_path):
    mcq.run_config(config(), output=tmp_path / "out.nc")
    return tmp_path / "out.nc"


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def without_locks(request, monkeypatch):
    def unsupported(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", unsupported)


def test_a_result_that_another_program_has_locked_is_not_called_damaged(config, out):
    with out.open("rb") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        refused = command("run", config(), "-o", out)
    assert refused.status == 2
    assert "is locked by a program" in refused.err
    assert "--force" not in refused.err


def test_a_result_opens_where_hdf5_cannot_lock_it(out, monkeypatch):
    expected, real = mcq.load(out), xr.open_dataset

    def failing_on_disk(source, **options):
        if isinstance(source, os.PathLike):
            raise OSError(errno.ENOLCK, "Unable to synchronously open file (unable to lock file)")
        return real(source, **options)

    monkeypatch.setattr(xr, "open_dataset", failing_on_disk)
    xr.testing.assert_identical(mcq.load(out), expected)


@pytest.mark.usefixtures("without_locks")
def test_without_locks_a_dead_holder_is_replaced_and_any_other_is_named(tmp_path):
    result, lock_file = tmp_path / "out.nc", tmp_path / ".out.nc.lock"
    with subprocess.Popen(["true"]) as ended:
        pass
    lock_file.write_text(f"process {ended.pid} on {socket.gethostname()}")
    with locked(result), pytest.raises(mcq.InputError, match=f"process {os.getpid()} on"):
        locked(result).__enter__()
    assert not lock_file.exists()
    lock_file.write_text(f"process {ended.pid} on another-machine")
    with pytest.raises(mcq.InputError, match=f"another-machine.*delete {lock_file}"):
        locked(result).__enter__()


def test_a_link_leads_to_the_same_lock_and_the_file_keeps_its_mode(config, out, monkeypatch):
    link = out.with_name("link.nc")
    link.symlink_to(out)
    out.chmod(0o640)
    with locked(out):
        assert "another run" in command("run", config(), "-o", link).err
    synced = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: synced.append(os.fstat(descriptor).st_ino))
    mcq.run_config(config(rho=[0.3, 0.6, 0.7]), output=link)
    assert link.is_symlink()
    assert (mcq.load(out).sizes["rho"], stat.S_IMODE(out.stat().st_mode)) == (3, 0o640)
    assert synced[-2:] == [out.stat().st_ino, out.parent.stat().st_ino]


def test_a_result_from_before_a_setting_existed_is_complete_and_extends(config, out):
    result = mcq.load(out)
    definition = json.loads(result.attrs["definition"])
    del definition["run"]["bins"]
    result.assign_attrs(definition=json.dumps(definition)).to_netcdf(out)
    before = out.read_bytes()
    mcq.run_config(config(), output=out)
    assert out.read_bytes() == before
    assert mcq.run_config(config(rho=[0.3, 0.6, 0.7]), output=out).attrs["computed_points"] == 1


def test_a_truncated_entry_leaves_the_compile_cache(tmp_path):
    from jax._src.compilation_cache import compress_executable

    content = compress_executable(bytes(range(256)))
    for name in ("whole", "cut"):
        (tmp_path / f"{name}-cache").write_bytes(content)
    remove_damaged_entries(tmp_path)
    (tmp_path / "cut-cache").write_bytes(content[:-9])
    remove_damaged_entries(tmp_path)
    assert {path.name for path in tmp_path.glob("*-*")} == {"whole-cache", "whole-atime"}
