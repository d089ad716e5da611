import pytest
import torch

from torch_newton_cg.method.numerics.cg import Exit, conjugate_gradient

DTYPES = [torch.float32, torch.float64]


def with_spectrum(values, dtype):
    basis = torch.linalg.qr(torch.randn(len(values), len(values), dtype=torch.float64)).Q
    return (basis * torch.as_tensor(values) @ basis.T).to(dtype), basis.to(dtype)


def solve(matrix, b, rtol=1e-5, max_iterations=200, **options):
    return conjugate_gradient(matrix.mv, b, rtol=rtol, max_iterations=max_iterations, **options)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("scale", [1.0, 1e-25, 1e15])
def test_solves_a_definite_system_at_any_scale(dtype, scale):
    matrix, _ = with_spectrum(torch.logspace(0, 2, 20), dtype)
    b = torch.randn(20, dtype=dtype)
    result = solve(matrix, b * scale)
    assert result.exit is Exit.SOLVED
    expected = torch.linalg.solve(matrix, b)
    torch.testing.assert_close(result.solution / scale, expected, rtol=1e-3, atol=1e-4)
    assert result.decrement / scale**2 == pytest.approx(float(b @ expected), rel=1e-4)


def test_stops_at_the_first_iterate_within_the_forcing_term():
    matrix, _ = with_spectrum(torch.logspace(0, 3, 40), torch.float64)
    b = torch.randn(40, dtype=torch.float64)
    result = solve(matrix, b, rtol=0.1)
    earlier = solve(matrix, b, rtol=0.1, max_iterations=result.iterations - 1)
    assert (matrix @ result.solution - b).norm() <= 0.1 * b.norm()
    assert (matrix @ earlier.solution - b).norm() > 0.1 * b.norm()
    assert earlier.exit is Exit.MAX_ITERATIONS


@pytest.mark.parametrize("dtype", DTYPES)
def test_zero_right_hand_side_and_zero_matrix(dtype):
    zero, b = torch.zeros(3, 3, dtype=dtype), torch.ones(3, dtype=dtype)
    assert not solve(torch.eye(3, dtype=dtype), 0 * b).solution.any()
    result = solve(zero, b)
    assert result.exit is Exit.ZERO_CURVATURE
    torch.testing.assert_close(result.solution, b)


@pytest.mark.parametrize("dtype", DTYPES)
def test_singular_system_gets_the_least_norm_solution(dtype):
    matrix, basis = with_spectrum([0.0, 0.0, 1.0, 2.0, 5.0], dtype)
    expected = basis[:, 2:].sum(1)
    torch.testing.assert_close(
        solve(matrix, matrix @ expected).solution, expected, atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("lowest", [0.0, -0.5, -50.0])
def test_descends_on_inconsistent_and_indefinite_systems(dtype, lowest):
    matrix = torch.tensor([lowest, 1.0, 2.0, 5.0], dtype=dtype).diag()
    b = torch.ones(4, dtype=dtype)
    result = solve(matrix, b)
    assert result.exit is (Exit.NEGATIVE_CURVATURE if lowest else Exit.ZERO_CURVATURE)
    assert result.solution.isfinite().all()
    assert result.solution @ b > 0


def test_exact_preconditioner_takes_one_iteration():
    matrix, _ = with_spectrum(torch.logspace(0, 6, 10), torch.float64)
    result = solve(matrix, torch.randn(10, dtype=torch.float64), precondition=matrix.inverse().mv)
    assert (result.iterations, result.exit) == (1, Exit.SOLVED)


def test_anchor_adds_a_multiple_of_the_preconditioner():
    matrix, metric = (with_spectrum(torch.logspace(0, 1, 12), torch.float64)[0] for _ in range(2))
    b = torch.randn(12, dtype=torch.float64)
    result = solve(matrix, b, rtol=1e-12, precondition=metric.inverse().mv, anchor=3.0)
    torch.testing.assert_close(result.solution, torch.linalg.solve(matrix + 3 * metric, b))


def test_a_solve_that_may_end_the_run_finds_the_hidden_decrement():
    matrix, b = torch.tensor([1.0, 1e-5]).diag(), torch.tensor([1.0, 0.1])
    assert solve(matrix, b, rtol=0.5).decrement < 2
    assert solve(matrix, b, rtol=0.5, negligible=2.0, tight_rtol=1e-3).decrement > 900


def test_products_with_rounding_errors_do_not_derail_a_long_solve():
    matrix, _ = with_spectrum([*torch.logspace(0, 2, 197).tolist(), 1e3, 3e3, 1e4], torch.float32)
    b = matrix @ torch.randn(200)
    result = conjugate_gradient(
        lambda v: (matrix @ v.bfloat16().float()).bfloat16().float(),
        b,
        rtol=1e-5,
        max_iterations=200,
    )
    assert result.exit is Exit.SOLVED
    assert result.decrement == pytest.approx(float(b @ torch.linalg.solve(matrix, b)), rel=0.01)


def test_an_overflow_is_not_a_solution():
    assert solve(torch.tensor([1.0, torch.inf]).diag(), torch.ones(2)).exit is Exit.OVERFLOW
