"""Linear layers in the kernels, against torch's own."""

import pytest
import torch
import torch.nn.functional as F

from torch_newton_cg.kernels import native
from torch_newton_cg.tracing.thin_layers import is_thin, thin_layer

pytestmark = pytest.mark.skipif(native.chosen == "torch", reason="There are no kernels.")


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(5,), (1, 5), (3, 5)])
@pytest.mark.parametrize("is_strided", [False, True])
def test_values_and_two_derivatives_are_torchs(dtype, shape, is_strided):
    inputs = (
        torch.randn(7, 2, 10, dtype=dtype)[..., ::2] if is_strided else torch.randn(9, 5).to(dtype)
    )
    weight = torch.randn(shape, dtype=torch.float64, requires_grad=True)
    bias = torch.randn(shape[:-1]).double() if len(shape) > 1 else None
    torch.testing.assert_close(
        thin_layer(inputs, weight, bias), F.linear(inputs.double(), weight, bias)
    )
    assert torch.autograd.gradgradcheck(lambda w: thin_layer(inputs, w, bias).relu_() ** 3, weight)


def test_only_a_parameter_on_many_constant_rows_is_taken():
    inputs, weight = torch.randn(2**14, 8), torch.nn.Parameter(torch.randn(8, 8))
    assert is_thin(F.linear, (inputs, weight))
    assert not is_thin(torch.matmul, (inputs, weight))  # Its weight is transposed.
    assert not is_thin(F.linear, (inputs[:9], weight))
    assert not is_thin(F.linear, (inputs, 2 * weight))
    assert not is_thin(F.linear, (inputs.requires_grad_(), weight))
