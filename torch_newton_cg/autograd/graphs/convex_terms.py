"""The Gauss-Newton split: a loss as a sum of convex terms of some inner tensors z.

The Gauss-Newton matrix `J' H J` keeps the terms' Hessians H and drops the curvature of z itself,
so it is never indefinite.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ...tracing.tape import Call

SQUARES = (torch.square, Tensor.square)
POWERS = (torch.pow, Tensor.pow, Tensor.__pow__)
PRODUCTS = (torch.mul, Tensor.mul, Tensor.__mul__, torch.dot, Tensor.dot)
LOG_SOFTMAX = (F.log_softmax, torch.log_softmax, Tensor.log_softmax)
OF_DIFFERENCES = (F.mse_loss, F.smooth_l1_loss, F.huber_loss)
ELEMENTWISE = (
    F.binary_cross_entropy_with_logits,
    F.binary_cross_entropy,
    F.poisson_nll_loss,
    F.soft_margin_loss,
)
TERMS = frozenset(
    (*SQUARES, *POWERS, *PRODUCTS, *LOG_SOFTMAX, *OF_DIFFERENCES, *ELEMENTWISE, F.cross_entropy)
)

# Autograd nodes that may lie between the terms and the loss: those linear in all their inputs,
# those linear if only one input varies, and those linear if only the first does.
LINEAR = frozenset(
    "Add Sub Rsub Neg Sum Mean View UnsafeView Reshape Squeeze Unsqueeze Stack Cat Select Slice "
    "Index Gather ToCopy Clone Alias Expand Permute Transpose T NllLoss NllLoss2D".split()
)
BILINEAR, QUOTIENT = frozenset(("Mul", "Dot")), "Div"


@dataclass(frozen=True)
class Term:
    """The Hessian in `inner`: `diag(scale)`, or `scale (diag(p) - p p')` along the axis `dim`."""

    inner: Tensor
    scale: Tensor
    p: Tensor | None = None
    dim: int = 0

    def times(self, vector: Tensor) -> Tensor:
        if self.p is None:
            return self.scale * vector
        # Relative to the likeliest class, so that nothing cancels where its p is near 1.
        product = self.p * (vector - vector.gather(self.dim, self._likeliest))
        return self.scale * (product - self.p * product.sum(self.dim, keepdim=True))

    @functools.cached_property
    def _likeliest(self) -> Tensor:
        assert self.p is not None
        return self.p.argmax(self.dim, keepdim=True)

    def root_times(self, noise: Tensor) -> Tensor:
        """White noise, given this Hessian as its covariance."""
        if self.p is None:
            return self.scale.sqrt() * noise
        product = self.p.sqrt() * noise
        return self.scale.sqrt() * (product - self.p * product.sum(self.dim, keepdim=True))


def convex_terms(loss: Tensor, calls: Sequence[Call]) -> list[Term] | None:
    """The outermost convex terms, or None if the loss is not a linear function of such terms."""
    candidates = {call.node: call for call in calls if _is_term(call)}
    found: list[Call] = []
    stack, seen = [loss.grad_fn], set()
    while stack:
        node = stack.pop()
        if node in seen:
            continue
        seen.add(node)
        if node in candidates:
            found.append(candidates[node])
        elif node is not None and _is_linear(node):
            stack.extend(child for child, _ in node.next_functions if child is not None)
        else:
            return None
    if len(found) == 1 and found[0].node is loss.grad_fn:
        return [_term(found[0], torch.ones_like(loss))]
    edges = [GradientEdge(call.node, 0) for call in found]
    slopes = torch.autograd.grad(loss, edges, retain_graph=True)
    return [_term(call, slope) for call, slope in zip(found, slopes, strict=True)]


def _is_term(call: Call) -> bool:
    function = call.function
    if function not in TERMS or not call.args or call.node is None:
        return False
    first, second = call.args[0], call.argument(1, "exponent")
    if function in POWERS:
        return isinstance(second, int | float) and second == 2
    if function in PRODUCTS:
        return first is second
    others = [*call.args[2 if function in OF_DIFFERENCES else 1 :], *call.kwargs.values()]
    return not any(isinstance(other, Tensor) and other.requires_grad for other in others)


def _is_linear(node: Any) -> bool:
    name = node.name().partition("Backward")[0]
    varies = [child is not None for child, _ in node.next_functions]
    if name in BILINEAR:
        return sum(varies) == 1
    return not any(varies[1:]) if name == QUOTIENT else name in LINEAR


def _term(call: Call, slope: Tensor) -> Term:
    """`slope` is the derivative of the loss in the call's result."""
    function, inner, rest = call.function, call.args[0], call.args[1:]
    if function in LOG_SOFTMAX:
        dim = call.argument(1, "dim")
        dim = 1 if dim is None else dim
        mass = slope.sum(dim, keepdim=True).neg().clamp(min=0)
        return Term(inner, mass, call.result.detach().exp(), dim)
    if function in (*SQUARES, *POWERS, *PRODUCTS):
        return Term(inner, 2 * slope.clamp(min=0))
    if function in OF_DIFFERENCES and rest and rest[0].requires_grad:
        inner = inner - rest[0]
        rest = torch.zeros_like(inner), *rest[1:]

    def gradient(z: Tensor) -> Tensor:
        value = function(z, *rest, **call.kwargs)
        return torch.autograd.grad(value, z, slope.to(value.dtype), create_graph=True)[0]

    z = inner.detach().to(torch.promote_types(inner.dtype, torch.float32))
    if function is F.cross_entropy:
        dim = min(1, z.ndim - 1)
        return Term(inner, _softmax_mass(gradient, z, dim), z.softmax(dim), dim)
    z = z.clone().requires_grad_()
    return Term(inner, torch.autograd.grad(gradient(z).sum(), z)[0].clamp(min=0))


def _softmax_mass(gradient: Callable[[Tensor], Tensor], z: Tensor, dim: int) -> Tensor:
    """With any options, cross-entropy's gradient is `mass * p - t`. Two values of p give mass."""
    even, certain = torch.zeros_like(z), torch.zeros_like(z)
    certain.narrow(dim, 0, 1).fill_(50)
    rise = gradient(certain.requires_grad_()) - gradient(even.requires_grad_())
    classes = z.shape[dim]
    return rise.detach().narrow(dim, 0, 1).clamp(min=0) * (classes / max(classes - 1, 1))
