import sys
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import pytest

from equipoise.core.optional_imports import skip_unneeded_imports, unneeded


def test_a_module_is_hidden_only_in_our_own_process_and_from_one_thread(tmp_path, monkeypatch):
    for name in ("probed_first", "probed_second"):
        (tmp_path / f"{name}.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    with unneeded("probed_first"):
        assert import_module("probed_first")
    skip_unneeded_imports()
    with unneeded("probed_second"), ThreadPoolExecutor() as threads:
        with pytest.raises(ModuleNotFoundError):
            import_module("probed_second")
        assert threads.submit(import_module, "probed_second").result()
