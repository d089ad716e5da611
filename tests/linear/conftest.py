import pytest

from torch_newton_cg.kernels import native


@pytest.fixture(params=sorted({"torch", native.chosen}))
def on_both_paths(request, monkeypatch):
    """With the kernels, and with torch's operations as on a machine with no compiler."""
    monkeypatch.setattr(native, "chosen", request.param)
