"""The direction of the batch step: Adam's normalisation, in each matrix's own eigenvectors."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .basis import Basis
from .block import Block, Workspace
from .cadence import is_due
from .displacement import folded, signs_for
from .layout import Layout
from .scalars import TINY, Number, beside, is_on_host
from .sharded import cut, gradient_of, is_sharded, local, padded

# Every second gradient enters the bases' running means, with this weight.
SKETCH_WEIGHT = 0.05
# Just after a basis has changed, a mean square can be far too small. This bounds the damage.
LARGEST_MOVE = 2.0
# A rotation mixes the entries of a matrix, so those without a gradient must be held still. The
# record of which have had one starts afresh this often, so that a mask can begin mid-run.
USE_WINDOW = 100
REFRESH_EVERY = 20  # Steps between two improvements of the bases, once the first few are past.
# Rotated steps against a clamp or a rescaling come to rest in the wrong place. So before each
# refresh we check whether a matrix's norm has changed since the last step, by more than this share.
# One that was edited at most of the recent checks is not rotated.
EDIT_TOLERANCE, EDIT_WEIGHT = 1e-6, 0.25
# Weights that are held at a bound ask for longer steps forever, so only this share of their slope
# counts. A slope of exactly 0 would pass for a zero gradient.
EDITED_SHARE = 0.01


@dataclass(frozen=True)
class Update:
    """The numbers that all buckets share in one step."""

    length: Number  # The step's length for each unit of a group's lr.
    decay_length: Number  # The same for decoupled weight decay.
    calm: Number  # From 1, for Nesterov's momentum, to 0 for the plain kind.
    scales_tables: bool
    measures: bool  # Whether to find the descent.
    scale: Number  # It shrinks a gradient that is a spike.
    floor: Number  # Entries of the gradient far below this count as round-off.
    valid: Number  # 1, or a tensor that is 0 if the gradient is not finite.


class Bucket:
    """Parameters of one layout, from one group, that have taken equally many steps.

    `state` holds their states, stacked. `optimizer.state` holds views of the same memory.
    """

    def __init__(
        self,
        parameters: list[Tensor],
        layout: Layout,
        group: int,
        state: dict[str, Tensor],
        workspace: Workspace,
    ) -> None:
        self.parameters, self.layout, self.group, self.state = parameters, layout, group, state
        self.workspace, self.dtype = workspace, layout.state_dtype
        self.signs = signs_for(layout.shape, like=state["origin"])
        self.bases = {
            side: Basis(state[side], state[f"{side}_sketch"]) for side in layout.rotated_sides
        }
        self.is_plain = all(p.ndim and not is_sharded(p) for p in parameters)
        self.all_used = not self.bases
        self._kept: tuple[Block, list[Tensor], Tensor] | None = None

    def gradients(self, group: dict[str, Any]) -> list[Tensor]:
        """Each parameter's gradient, with that of the L2 penalty."""
        gradients = self._padded(list(map(gradient_of, self.parameters)))
        if group["maximize"]:
            gradients = list(torch._foreach_neg(gradients))
        if not group["weight_decay"] or group["decoupled_weight_decay"]:
            return gradients
        weights = self._padded(self.parameters)
        return list(torch._foreach_add(gradients, weights, alpha=group["weight_decay"]))

    def slope(self, gradients: list[Tensor]) -> Tensor:
        """An estimate of the gradient's inner product with the displacement."""
        displacement = self._folded_weights().sub_(self.state["origin"])
        if self.bases:
            shares = torch.where(self._is_edited(), EDITED_SHARE, 1.0)
            displacement.view(len(shares), -1).mul_(shares[:, None])
        return torch.dot(folded(gradients, self.signs), displacement)

    def update(
        self, gradients: list[Tensor], step: int, group: dict[str, Any], shared: Update
    ) -> Tensor | None:
        """Add the gradients to the state, and move the parameters.

        If it is to be measured, returns the descent: `-g'u` for the step u at a length of 1.
        """
        momentum, mean_square = self.state["momentum"], self.state["mean_square"]
        (block, pieces, squares), valid = self._work(), beside(shared.valid, momentum)
        torch._foreach_copy_(pieces, gradients)
        if isinstance(shared.scale, Tensor) or shared.scale < 1:
            block.matrices.mul_(beside(shared.scale, momentum)).nan_to_num_(0.0, 0.0, 0.0)
        self._note_use(block.matrices, step, valid)
        refreshes = self._refreshes(step)
        if refreshes and step > 1:
            self._note_edits(valid)
        block.rotate(SKETCH_WEIGHT * valid if refreshes or step % 2 == 0 else None)

        # These weights give running means that are unbiased from the first step on.
        beta1, beta2 = map(float, group["betas"])
        floor = shared.floor**2 + float(group["eps"]) ** 2 + TINY
        is_number = not isinstance(floor, Tensor)
        floor = momentum.new_full((), floor) if is_number else floor.to(momentum)
        torch.addcmul(floor, block.whole, block.whole, out=squares)
        momentum.lerp_(block.whole, (1 - beta1) / (1 - beta1**step) * valid)
        mean_square.lerp_(squares, (1 - beta2) / (1 - beta2**step) * valid)
        # As in Nesterov's method, lean to the new gradient, unless that would feed a swing.
        block.whole.lerp_(momentum, beside(1 - (1 - beta1**2) * shared.calm, momentum))
        self._normalise(block, squares, shared.scales_tables)

        descent = None
        if shared.measures:
            stack = torch.cat(gradients) if len(gradients) > 1 else gradients[0]
            products = squares.view(-1)[: stack.numel()].view(block.matrices.shape)
            descent = torch.mul(stack.reshape(products.shape), block.matrices, out=products).sum()
        self._move(block.matrices, pieces, group, shared)
        if refreshes:
            self._refresh(valid)
        if self._refreshes(step + 1):
            self.state["norm"].lerp_(self._norms(), valid)
        return descent

    def direction(self, scales_tables: bool) -> list[Tensor]:
        """Each parameter's step at a rate of 1, as past batches alone would give it."""
        block, pieces, spare = self._work()
        block.whole.copy_(self.state["momentum"])
        self._normalise(block, spare, scales_tables)
        return list(torch._foreach_neg(pieces))

    def restart(self) -> None:
        """Drop the momentum, and measure the displacement from here."""
        self.state["momentum"].zero_()
        self.state["origin"].copy_(self._folded_weights())

    def _work(self) -> tuple[Block, list[Tensor], Tensor]:
        """An empty block, a view of it in each parameter's shape, and a spare tensor like it."""
        if self._kept:
            return self._kept
        whole, spare = self.workspace.pair_like(self.state["momentum"])
        block = Block(whole, self.layout, self.bases)
        if self.layout.shape:
            pieces = block.matrices.view(-1, *self.layout.shape).unbind()
        else:
            pieces = whole.view(-1).split([len(p) for p in self._padded(self.parameters)])
        work = block, list(pieces), spare
        self._kept = work if self.workspace.keeps(whole) else None
        return work

    def _normalise(self, block: Block, spare: Tensor, scales_tables: bool) -> None:
        """Turn a rotated gradient into an update of the matrices."""
        block.whole.mul_(torch.rsqrt(self.state["mean_square"], out=spare))
        block.whole.clamp_(-LARGEST_MOVE, LARGEST_MOVE)
        block.rotate_back()
        if scales_tables and "scale" in self.state:
            block.matrices.mul_(self.state["scale"])
        if not self.all_used:
            block.matrices.mul_(self.state["used"].view(torch.uint8))

    def _move(
        self, matrices: Tensor, pieces: list[Tensor], group: dict[str, Any], shared: Update
    ) -> None:
        """Move the parameters against `matrices`. `pieces` are views of `matrices`."""
        remainder, lr = self.state.get("remainder"), float(group["lr"]) * shared.valid
        decay = group["weight_decay"] if group["decoupled_weight_decay"] else 0.0
        if decay or remainder is not None:
            weights = torch.cat(self._padded(self.parameters)).reshape(matrices.shape)
        matrices.mul_(beside(-lr * shared.length, matrices))
        if decay:
            shrink = beside(lr * shared.decay_length * decay, matrices)
            matrices.sub_(weights.to(self.dtype) * shrink)
            self.state["origin"].mul_(1 - shrink)  # The decay is no part of the displacement.
        if remainder is not None:  # Keep what half precision rounds away, for the next step.
            remainder.add_(matrices)
            matrices.copy_((weights + remainder).to(weights.dtype)).sub_(weights)
            remainder.sub_(matrices)
        targets = self.parameters if self.is_plain else list(map(local, self.parameters))
        torch._foreach_add_(targets, pieces if self.is_plain else list(map(cut, pieces, targets)))

    def _note_use(self, matrices: Tensor, step: int, valid: Number) -> None:
        if self.bases and step % USE_WINDOW == 0:
            self.all_used = False
            self.state["used"].mul_(valid == 0)
        if not self.all_used:
            used = self.state["used"].view(torch.uint8)  # Bytes are faster than bools.
            used.bitwise_or_(matrices.bool().view(torch.uint8))
            self.all_used = is_on_host(used) and bool(used.min())

    def _refreshes(self, step: int) -> bool:
        return bool(self.bases) and is_due(step, per_doubling=4, longest=REFRESH_EVERY)

    def _note_edits(self, valid: Number) -> None:
        last = self.state["norm"]
        edited = ((self._norms() - last).abs() > EDIT_TOLERANCE * last).to(self.dtype)
        self.state["edited"].lerp_(edited, EDIT_WEIGHT * valid)

    def _is_edited(self) -> Tensor:
        return self.state["edited"] > 0.5

    def _norms(self) -> Tensor:
        return torch.stack(torch._foreach_norm(self._padded(self.parameters), 2, self.dtype))

    def _folded_weights(self) -> Tensor:
        return folded(self._padded(self.parameters), self.signs)

    def _refresh(self, valid: Number) -> None:
        """Improve the bases, and carry the momentum over to them."""
        changed = [self.state["momentum"], *(t for basis in self.bases.values() for t in basis)]
        kept = [(t, t.clone()) for t in changed if isinstance(valid, Tensor)]
        momentum = Block(self.state["momentum"], self.layout, self.bases)
        momentum.rotate_back()
        unrotated = self._is_edited() | self.layout.is_image
        for basis in self.bases.values():
            basis.refresh(unrotated)
        momentum.rotate()
        for tensor, old in kept:  # A step that was skipped must change nothing.
            torch.where(valid > 0, tensor, old, out=tensor)

    def _padded(self, tensors: list[Tensor]) -> list[Tensor]:
        return tensors if self.is_plain else list(map(padded, tensors))
