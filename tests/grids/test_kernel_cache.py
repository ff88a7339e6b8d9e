import importlib.util
import sys

import pytest

SOURCE = "from bsde_pipeline.jit import kernel\n\n@kernel\ndef twice(a):\n    return 2 * a\n"


@pytest.mark.parametrize(("suffix", "keep"), [("nbi", 0), ("nbi", 40), ("nbc", 0), ("nbc", 200)])
def test_a_damaged_cache_is_compiled_again_and_mended(suffix, keep, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    (tmp_path / "kernels.py").write_text(SOURCE)

    def cache_hits():
        spec = importlib.util.spec_from_file_location("kernels", tmp_path / "kernels.py")
        module = importlib.util.module_from_spec(spec)
        monkeypatch.setitem(sys.modules, "kernels", module)
        spec.loader.exec_module(module)
        assert module.twice(4) == 8
        return sum(module.twice.stats.cache_hits.values())

    assert [cache_hits(), cache_hits()] == [0, 1]
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(file.read_bytes()[:keep])
    assert [cache_hits(), cache_hits()] == [0, 1]
