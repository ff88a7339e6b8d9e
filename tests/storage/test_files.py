"""Every file that the product writes appears whole or not at all."""

import os
import signal
import sys
from pathlib import Path

import pytest

import bsde_pipeline as bp
from bsde_pipeline.storage.files import whole_file

STORE = Path(__file__).parent / "format_2/conditions.zarr"
WRITER = """
import os, pathlib, sys, time
from bsde_pipeline.storage.files import whole_file
if sys.argv[1] == "named":
    vars(os).pop("O_TMPFILE", None)
with whole_file(pathlib.Path("out/old.csv")) as draft:
    draft.write_text("half")
    print("writing", flush=True)
    time.sleep(1000)
"""


@pytest.fixture(params=["unnamed", "named"])
def drafts(request, monkeypatch, tmp_path):
    if request.param == "named":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
        return request.param
    try:
        os.close(os.open(tmp_path, os.O_TMPFILE | os.O_RDWR))
    except (AttributeError, OSError):
        pytest.skip("this file system has no files without a name")
    return request.param


def test_a_killed_writer_leaves_the_old_file_and_no_draft_for_good(drafts, processes, tmp_path):
    def write(name):
        with whole_file(tmp_path / "out" / name) as draft:
            draft.write_text(name)
        return sorted(os.listdir(tmp_path / "out"))

    write("old.csv")
    writer = processes.start(sys.executable, "-c", WRITER, drafts)
    writer.wait_for("writing")
    assert len(write("new.csv")) == 2 + (drafts == "named")  # A living writer's draft is spared.
    writer.kill()
    assert len(os.listdir(tmp_path / "out")) == 2 + (drafts == "named")
    assert write("new.csv") == ["new.csv", "old.csv"]
    assert (tmp_path / "out/old.csv").read_text() == "old.csv"


@pytest.mark.parametrize("name", ["old.nc", "old.csv", pytest.param("old.png", marks=pytest.mark.slow), "new.toml"])
def test_a_full_disk_leaves_what_was_there(name, drafts, bsde):
    import resource

    command = ("init", name) if name == "new.toml" else ("plot" if name == "old.png" else "export", STORE, "-o", name)
    assert bsde(*command)[0] == 0
    Path(name).unlink() if name == "new.toml" else Path(name).write_text("kept")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (200, limits[1]))
    try:
        code, _, err = bsde(*command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert (code, "File too large" in err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_private_file_stays_private_and_only_files_are_replaced(drafts, tmp_path):
    (private := tmp_path / "private.csv").touch(0o600)
    with whole_file(private) as draft:
        draft.write_text("new")
    assert (private.read_text(), private.stat().st_mode & 0o777) == ("new", 0o600)
    os.mkfifo(tmp_path / "pipe.csv")
    (tmp_path / "folder.csv").mkdir()
    refusals = {
        "pipe.csv": "ordinary",
        "folder.csv": "folder",
        "private.csv": "exists",
        "a\0": "null",
        "n" * 300: "long",
    }
    for name, reason in refusals.items():
        with pytest.raises(bp.InputError, match=reason), whole_file(tmp_path / name, name != "private.csv") as draft:
            draft.write_text("newer")
    assert (private.read_text(), len(os.listdir(tmp_path))) == ("new", 3)
