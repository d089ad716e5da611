"""One evaluation of a loss, kept so that its graph can give many curvature products."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import get_gradient_edge

from ...core.flat import FlatParameters
from ...core.settings import ignoring
from ...tracing import thin_layers
from ...tracing.tape import Backward, Call, Tape
from ...tracing.validation import CLASS_LOSSES
from .convex_terms import TERMS, Term, convex_terms
from .layers import LAYERS, Layer

WATCHED = TERMS | LAYERS | {*CLASS_LOSSES, torch.autograd.grad}
# Products are taken in batches in which the graph's largest tensor has about this many numbers.
BATCH_NUMBERS = 2**20


class NoSecondDerivative(Exception):
    """Autograd cannot differentiate this graph twice."""


class Recording:
    """The calls that curvature needs, gathered while `tape` is active."""

    def __init__(
        self,
        parameters: Sequence[Tensor],
        backward: Backward | None = None,
        watched: Container[Any] = WATCHED,
        check: Callable[[Call], None] | None = None,
        uses_kernels: bool = False,
    ) -> None:
        self.calls: list[Call] = []
        self.layers: list[Layer] = []
        places = {id(tensor): place for place, tensor in enumerate(parameters)}
        # Bound to the lists and not to self: a cycle would keep the graph alive for too long.
        observe = functools.partial(_record, self.calls, self.layers, places)
        self.tape = Tape(observe, watched, backward, check, places, uses_kernels)


def _record(calls: list[Call], layers: list[Layer], places: dict[int, int], call: Call) -> None:
    if layer := Layer.of(call, places):
        layers.append(layer)
    else:
        calls.append(call)


def _nodes(root: Any) -> Iterator[Any]:
    stack: list[Any] = [root]
    seen: set[Any] = {None}
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            yield node
            stack.extend(child for child, _ in node.next_functions)


def is_released(loss: Tensor) -> bool:
    """Whether `backward()` has already run through this graph, and freed what it had saved."""
    try:
        for node in _nodes(loss.grad_fn):
            for name in dir(node):
                if name.startswith("_saved_"):  # torch documents these attributes.
                    getattr(node, name)
    except RuntimeError:
        return True
    return False


def loss_gradient(loss: Tensor, parameters: FlatParameters) -> Sequence[Tensor | None]:
    """One piece for each parameter, None if it is unused. The graph is kept if it can be."""
    tensors = parameters.tensors
    if not loss.requires_grad:
        return [None] * len(tensors)
    if not any(node.name() == "CheckpointFunctionBackward" for node in _nodes(loss.grad_fn)):
        return torch.autograd.grad(loss, tensors, retain_graph=True, allow_unused=True)
    # A reentrant checkpoint hides its parameters from the graph, and works only by backward().
    held = [tensor.grad for tensor in tensors]
    try:
        for tensor in tensors:
            tensor.grad = None
        loss.backward()
        return [tensor.grad for tensor in tensors]
    finally:
        for tensor, grad in zip(tensors, held, strict=True):
            tensor.grad = grad


class Graph:
    def __init__(self, loss: Tensor, recording: Recording, parameters: FlatParameters) -> None:
        self.loss, self.parameters, self.calls = loss, parameters, recording.calls
        self.largest = recording.tape.largest
        # A loss on a network's derivatives uses each weight in ways that its layer does not show.
        differentiates = any(call.function is torch.autograd.grad for call in self.calls)
        self.layers = [] if differentiates else recording.layers

    @functools.cached_property
    def custom_nodes(self) -> list[str]:
        custom: Any = torch.autograd.function.BackwardCFunction
        names = (node.name() for node in _nodes(self.loss.grad_fn) if isinstance(node, custom))
        return [name for name in names if name != thin_layers.NODE]

    @property
    def numbers_in_layers(self) -> int:
        """In the weights that only layers use, and not also a penalty in the loss."""
        uses = Counter(
            child for node in _nodes(self.loss.grad_fn) for child, _ in node.next_functions
        )
        calls = Counter(self.parameters.tensors[layer.weight] for layer in self.layers)
        return sum(
            w.numel() for w, count in calls.items() if uses[get_gradient_edge(w).node] <= count
        )

    @property
    def opaque(self) -> bool:
        """Whether the graph allows nothing but one backward()."""
        return "CheckpointFunctionBackward" in self.custom_nodes

    @functools.cached_property
    def terms(self) -> list[Term] | None:
        with torch.enable_grad():
            return None if self.opaque else convex_terms(self.loss, self.calls)

    def product(self, vector: Tensor, gauss_newton: bool) -> Tensor:
        """With the Gauss-Newton matrix if asked and the loss splits, else with the Hessian."""
        pieces = self.parameters.split(vector)
        with self._differentiating_twice():
            if not (gauss_newton and self.terms):
                return self._pull(self._gradient_graph, pieces)
            moves = self._push(pieces)
            slopes = [term.times(move) for term, move in zip(self.terms, moves, strict=True)]
            return self._pull([term.inner for term in self.terms], slopes)

    def products(self, vectors: Tensor, gauss_newton: bool) -> Tensor:
        """With each row. In a batch, a layer's products become one of matrices, which is faster."""
        product = functools.partial(self.product, gauss_newton=gauss_newton)
        first = product(vectors[0])  # It builds the graphs that all products share.
        if len(vectors) > 1 and not self.custom_nodes:
            size = max(BATCH_NUMBERS // self.largest, 1)
            with contextlib.suppress(NoSecondDerivative, RuntimeError), ignoring(".*performance"):
                return torch.vmap(product, chunk_size=size)(vectors)
        return torch.stack([first, *map(product, vectors[1:])])

    def curvature_along(self, pieces: Sequence[Tensor]) -> float:
        """`v'Gv` for the Gauss-Newton matrix G if the loss splits, else for the Hessian."""
        with self._differentiating_twice():
            if self.terms:
                moves = self._push(pieces)
                products: Sequence[Any] = list(map(Term.times, self.terms, moves))
            else:
                moves = list(pieces)
                products = vector_jacobian(self._gradient_graph, moves, self.parameters.tensors)
            pairs = zip(moves, products, strict=True)
            return float(sum((a * b.to_dense()).sum() for a, b in pairs if b is not None))

    def shares_work_with(self, other: Graph) -> bool:
        """Whether both losses use one result that was computed from the parameters."""
        shared = set(_nodes(self.loss.grad_fn)) & set(_nodes(other.loss.grad_fn))
        leaves = {get_gradient_edge(tensor).node for tensor in self.parameters.tensors}
        return any(child in leaves for node in shared for child, _ in node.next_functions)

    @contextlib.contextmanager
    def _differentiating_twice(self) -> Iterator[None]:
        if self.opaque:
            raise NoSecondDerivative("a reentrant checkpoint")
        try:
            yield
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:  # torch has no error class for a missing derivative.
            raise NoSecondDerivative(str(error).splitlines()[0]) from error

    def _pull(self, outputs: Sequence[Tensor | None], slopes: Sequence[Tensor]) -> Tensor:
        return self.parameters.join(vector_jacobian(outputs, slopes, self.parameters.tensors))

    def _push(self, pieces: Sequence[Tensor]) -> list[Tensor]:
        """`J v`, as the derivative of `J' u` in u."""
        probes, pulled = self._transposed
        moves = vector_jacobian(pulled, pieces, probes)
        return [
            torch.zeros_like(u) if move is None else move
            for move, u in zip(moves, probes, strict=True)
        ]

    @functools.cached_property
    def _transposed(self) -> tuple[list[Tensor], Sequence[Tensor | None]]:
        return self._differentiable_pull([term.inner for term in self.terms or ()])

    @functools.cached_property
    def _gradient_graph(self) -> Sequence[Tensor | None]:
        return self._differentiable_pull([self.loss])[1]

    def _differentiable_pull(
        self, outputs: list[Tensor]
    ) -> tuple[list[Tensor], Sequence[Tensor | None]]:
        """Probes u, and `J' u` with a graph of its own."""
        probes = [torch.ones_like(output, requires_grad=True) for output in outputs]
        if self.custom_nodes and outputs[0] is not self.loss:  # Ones could cancel in the check.
            probes = [
                u.detach().flatten().cumsum(0).cos().view_as(u).requires_grad_() for u in probes
            ]
        with torch.enable_grad():
            pulled = vector_jacobian(outputs, probes, self.parameters.tensors, create_graph=True)
        if self.custom_nodes:
            self._check_adjoint(probes, pulled)
        return probes, pulled

    def _check_adjoint(self, probes: list[Tensor], pulled: Sequence[Tensor | None]) -> None:
        """A custom backward that autograd cannot see through silently breaks `u'Jv = v'J'u`."""
        pieces = self.parameters.split(self.parameters.join(pulled).detach())
        moves = vector_jacobian(pulled, pieces, probes)
        pairs = zip(moves, probes, strict=True)
        left = sum(float((move * u.detach()).sum()) for move, u in pairs if move is not None)
        right = sum(float(piece.square().sum()) for piece in pieces)
        if abs(left - right) > 0.02 * right:
            raise NoSecondDerivative(self.custom_nodes[0])


def vector_jacobian(
    outputs: Sequence[Tensor | None],
    slopes: Sequence[Tensor],
    inputs: Sequence[Any],
    create_graph: bool = False,
) -> Sequence[Tensor | None]:
    """`autograd.grad` that keeps the graph, and passes over constant outputs and unused inputs."""
    pairs = zip(outputs, slopes, strict=True)
    live = [
        (out, slope.to(out.dtype)) for out, slope in pairs if out is not None and out.requires_grad
    ]
    if not live:
        return [None] * len(inputs)
    roots, seeds = zip(*live, strict=True)
    return torch.autograd.grad(roots, inputs, seeds, True, create_graph, allow_unused=True)
