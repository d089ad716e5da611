"""How far the weights have really moved, without a whole copy of where they began.

Each row of a large matrix is cut into 4 or 16 parts, which are added up with fixed signs. The inner
product of two such sums estimates that of the whole rows. Unlike a sample, it misses no entry.
"""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor

from ..sharding import UNSHARDED, Sharding
from .layout import Layout

# The first 4 add up to 2, and all 16 to 4. So if all parts are equal, the estimate is exact too.
SIGNS = (1, 1, -1, 1, -1, 1, 1, 1, -1, -1, 1, -1, 1, 1, -1, 1)


def folded(rows: Tensor, layout: Layout, sharding: Sharding = UNSHARDED) -> Tensor:
    """`rows` holds some rows, or this rank's part of each. Unfolded, they stay as they are."""
    if layout.folds == 1:
        return rows
    columns = sharding.along(range(1, len(layout.shape)))
    rows = columns.among_zeros(rows, (len(rows), *layout.shape[1:])).flatten(1)
    if missing := layout.folds * layout.folded_width - layout.columns:
        rows = F.pad(rows, (0, missing))
    signs = torch.tensor(SIGNS[: layout.folds], dtype=rows.dtype, device="cpu")
    parts = rows.view(len(rows), layout.folds, layout.folded_width)
    return columns.total(torch.matmul(signs.to(rows.device, non_blocking=True), parts))
