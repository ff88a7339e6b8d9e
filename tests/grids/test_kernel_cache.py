import importlib.util
import sys

import pytest

SOURCE = "from bsde_pipeline.jit import kernel\n\n@kernel\ndef twice(a):\n    return 2 * a\n"


@pytest.fixture
def cache_hits(tmp_path, monkeypatch):
    """Loads the kernel anew, calls it on some numbers, and counts those whose code came from the cache."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (tmp_path / "kernels.py").write_text(SOURCE)

    def count(*numbers):
        spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        assert [module.twice(number) for number in numbers] == [2 * number for number in numbers]
        return sum(module.twice.stats.cache_hits.values())

    return count


def zeroed_code(data):
    """The pickle around the machine code stays sound."""
    start = data.index(b"\x7fELF") + 64 if b"\x7fELF" in data else len(data) // 4
    return data[:start] + bytes(512) + data[start + 512 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "cut": lambda data: data[:40],
    "flipped": lambda data: data[:200] + bytes([data[200] ^ 1]) + data[201:],
    "zeroed": zeroed_code,
}


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_cache_is_compiled_again_and_mended(suffix, damage, cache_hits, tmp_path):
    assert [cache_hits(4), cache_hits(4)] == [0, 1]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [cache_hits(4), cache_hits(4)] == [0, 1]


def test_code_for_another_signature_is_not_run(cache_hits, tmp_path):
    """Two processes that compile at once can give their files one name."""
    assert cache_hits(4, 0.25) == 0
    first, second = sorted(tmp_path.rglob("*.nbc"))
    second.write_bytes(first.read_bytes())
    assert [cache_hits(0.25, 4), cache_hits(0.25, 4)] == [1, 2]
