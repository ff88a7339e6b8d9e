import sys

import pytest
import s3fs

import bsde_pipeline as bp
from bsde_pipeline.storage.s3 import S3Folder
from tests.processes import free_port, listening, wait_until
from tests.support import WAVE, assert_same_bits, problem, settings_flags, solve_case

KEY, SECRET = "made-up-access-key", "made-up-secret-key"
STORE = "s3://results/runs/wave.zarr"


@pytest.fixture
def files(processes, monkeypatch, tmp_path):
    port = free_port()
    for name, value in {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_ACCESS_KEY_ID": KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
        "NO_PROXY": "127.0.0.1",
    }.items():
        monkeypatch.setenv(name, value)
    processes.start(sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port)
    wait_until(lambda: listening(port), "moto")
    system = s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
    system.mkdir("results")
    return system


@pytest.mark.slow
def test_a_killed_run_resumes_and_leaks_no_credentials(files, processes):
    command = "solve", WAVE, "--store", STORE, "--workers", 0, *settings_flags("steps=12")
    first = processes.bsde(*command)
    wait_until(lambda: files.exists(f"{STORE}/u/c/9/0"), "a few steps")
    first.kill()
    assert not files.exists(f"{STORE}/u/c/0/0")
    files.pipe_file(f"{STORE}/u/c/11/0", files.cat_file(f"{STORE}/u/c/11/0")[:20])
    log = processes.bsde(*command).finish() + first.output
    assert_same_bits(bp.open_solution(STORE), solve_case("wave", "steps=12"))
    everything = log.encode() + b"".join(files.cat(files.find(STORE)).values())
    assert KEY.encode() not in everything
    assert SECRET.encode() not in everything


@pytest.mark.slow
def test_a_live_lease_keeps_others_out_and_a_lost_one_stops_its_owner(files):
    folder = S3Folder(STORE)
    with folder.locked():
        with pytest.raises(bp.InputError, match="in use by another run"):
            solve_case("wave", "steps=8", store=STORE)
        files.pipe_file(f"{STORE}/_bsde/lock", b"another run")
        with pytest.raises(bp.RunError, match="took over"):
            folder.confirm()


@pytest.mark.slow
def test_overwriting_touches_one_store_and_refusals_none(files):
    pattern, short = "s3://results/runs/[sv]igma*2?.zarr", bp.Settings(steps=2, sampling={"stderr": 1})
    neighbours = [f"results/runs/{name}/u/c/0/0" for name in ("sigma=0.25.zarr", "[sv]igma*2?.zarr2")]
    for path in neighbours:
        files.pipe_file(path, b"keep")
    old = bp.solve(problem(), short, store=pattern)
    other = problem(terminal="sin(x)")
    assert_same_bits(bp.solve(other, short, store=pattern, overwrite=True), bp.solve(other, short))
    assert [files.cat_file(path) for path in neighbours] == [b"keep", b"keep"]
    with pytest.raises(bp.InputError, match="replaced"):
        old.u.load()
    files.pipe_file("results/mine/notes.txt", b"keep")
    for address, message in {
        "s3://results/mine": "not a store",
        "s3://results/out.zarr?aws_secret_access_key=" + SECRET: "leave credentials out",
        "s3://absent/out.zarr": "bucket absent",
        f"s3://{KEY}:{SECRET}@results/out.zarr": "leave credentials out",
    }.items():
        with pytest.raises(bp.InputError, match=message) as caught:
            solve_case("log", "steps=4", store=address, overwrite=True)
        assert SECRET not in str(caught.value)
    assert files.find("results/mine") == ["results/mine/notes.txt"]
