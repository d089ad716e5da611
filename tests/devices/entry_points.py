"""Each public entry point as a function of the device. Running this file prints what fails."""

import contextlib
import sys
import tempfile
import traceback
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence, pad_packed_sequence
from torch.utils.data import DataLoader, TensorDataset

from tests.problems import make_problem
from torch_newton_cg import FiniteSum, NewtonCG, TensorBoardHook, fit, fit_path, parts
from torch_newton_cg.losses import GammaLoss
from torch_newton_cg.sklearn import NewtonCGClassifier

PROBLEM = make_problem("multiclass", rows=90, width=4, classes=3)
X, Y = PROBLEM.data
TALL = make_problem("binary", rows=30_000, width=3)
ROWS = list(zip(X, Y, strict=True))


def head(device, inputs=4, outputs=3):
    torch.manual_seed(0)
    return nn.Linear(inputs, outputs, device="cpu").to(device)


def fitted(device, data=(X, Y), model=None, loss_fn=F.cross_entropy, **options):
    result = fit(model or head(device), loss_fn, data, weight_decay=0.01, **options)
    assert result.converged
    return result.loss


def sampled(device, **options):
    return fitted(device, TALL.data, head(device, 3, 1), TALL.loss_fn, **options)


def solved_again(device, **options):
    return fitted(device, (X + 300, Y), **options)


def path(device):
    options = {"weight_decays": [1, 0.3, 0.1, 0.03], "validation": (X, Y), "metric": "accuracy"}
    return fit_path(head(device), F.cross_entropy, (X, Y), **options).validation_losses[-1]


def halved_entropy(output, target):
    return F.cross_entropy(output, target) / 2


def standard_errors(device):
    result = fit(head(device), F.cross_entropy, (X, Y), sample_weight=Y + 1)
    return sum(result.standard_errors(robust)["weight"].sum().item() for robust in (False, True))


def covariance(device):
    result = fit(
        head(device), F.cross_entropy, (X, Y), weight_decay=0.1, penalize_bias=True, tuned=False
    )
    return (
        result.covariance().trace().item() + result.covariance(cluster=X[:, 0] > 0).trace().item()
    )


def backbone(device, second=nn.Identity):
    model = nn.Sequential(head(device, 4, 6).requires_grad_(False), head(device, 6, 3), second())
    return fitted(device, DataLoader(ROWS, 32), model)


class Packed(nn.Linear):
    def forward(self, x, lengths=None):
        x = x if lengths is None else pack_padded_sequence(x, lengths, True, False)
        return super().forward(pad_packed_sequence(x, batch_first=True)[0].sum(1))


def sequences(device, packs):
    def collate(rows):
        lengths = 1 + torch.tensor(rows, device="cpu") % 2
        inputs = X[rows, None].repeat(1, 2, 1), lengths
        return *([pack_padded_sequence(*inputs, True, False)] if packs else inputs), Y[rows]

    with torch.device("cpu"):
        batches = [collate([*range(k, 90, 2), k + 1]) for k in range(2)]
    model = Packed(4, 3, device="cpu").to(device)
    return fitted(device, DataLoader(batches, batch_size=None), model)


def steps(device, kind):
    model, x, y = head(device), X.to(device), Y.to(device)
    optimizer = NewtonCG(model.parameters(), weight_decay=0.01)
    problem = FiniteSum(model, F.cross_entropy, (x, y))
    with tempfile.TemporaryDirectory() as folder:
        optimizer.register_report_hook(TensorBoardHook(folder))
        for step in range(12):
            rows = slice(step % 3, None, 3) if kind in ("bare", "batches") else slice(None)
            optimizer.zero_grad()

            def closure(rows=rows):
                return F.cross_entropy(model(x[rows]), y[rows])

            if kind == "bare":
                closure().backward()
            optimizer.step({"bare": None, "finite sum": problem}.get(kind, closure))
            optimizer.load_state_dict(optimizer.state_dict())
    return F.cross_entropy(model(x), y).item()


def table_on_the_cpu(device):
    """The largest parameter decides where the step's scalars live."""
    table, layer = head("cpu", 4, 2000).weight, head(device)
    optimizer = NewtonCG([table, *layer.parameters()])
    for _ in range(5):
        optimizer.zero_grad()
        loss = F.cross_entropy(layer(table[: len(Y)].to(device)), Y.to(device))
        loss.backward()
        optimizer.step()
    return loss.item()


def resumed(device):
    def run(iterations, file):
        model = nn.Sequential(head(device, 4, 9), nn.Dropout(0.3), head(device, 9, 3))
        return fit(model, F.cross_entropy, (X, Y), max_iter=iterations, checkpoint=file).loss

    with tempfile.TemporaryDirectory() as folder:
        run(1, f"{folder}/dropout.pt")
        assert run(3, f"{folder}/dropout.pt") == run(3, None)
        weighted = nn.CrossEntropyLoss(torch.tensor([1.0, 2, 3], device="cpu"))
        first = {"weight_decay": 0.01, "max_iter": 2, "checkpoint": f"{folder}/head.pt"}
        fit(head("cpu"), weighted, (X, Y), **first)
        return fitted(device, loss_fn=weighted.to(device), checkpoint=first["checkpoint"])


ENTRY_POINTS = {
    "head": fitted,
    "data on the device": lambda device: fitted(device, (X.to(device), Y.to(device))),
    "arrays": lambda device: fitted(device, (X.double().numpy(), Y.int().numpy())),
    "loader": lambda device: fitted(device, DataLoader(TensorDataset(X, Y), 32)),
    "weights": lambda device: fitted(device, sample_weight=Y.numpy()),
    "autograd": lambda device: fitted(device, tuned=False, sample_weight=Y.numpy() + 1),
    "kronecker": lambda device: fitted(device, tuned=False, preconditioner=parts.Kronecker()),
    "eigenbasis": lambda device: fitted(device, preconditioner=parts.Eigenbasis()),
    "diagonal": lambda device: fitted(device, preconditioner=parts.Diagonal()),
    "paper": lambda device: fitted(device, paper=True),
    "sampled": sampled,
    "sampled autograd": lambda device: sampled(device, tuned=False),
    "new solve": solved_again,
    "autograd new solve": lambda device: solved_again(device, tuned=False),
    "path": path,
    "lasso": lambda device: fitted(device, l1=0.02, offset=X[:, :3]),
    "bounds": lambda device: solved_again(device, bounds=(-0.1, 0.2), toward={"weight": X[:3]}),
    "autograd offset": lambda device: fitted(device, tuned=False, offset=X[:, 0]),
    "custom loss": lambda device: fitted(device, (X + 300, Y), loss_fn=halved_entropy),
    "overflow": lambda device: fitted(
        device, (1e3 * X, Y[:, None] + 1.0), head(device, 4, 1), GammaLoss()
    ),
    "standard errors": standard_errors,
    "covariance": covariance,
    "backbone": backbone,
    "script": lambda device: backbone(device, nn.Softplus),
    "packed": lambda device: sequences(device, packs=True),
    "lengths": lambda device: sequences(device, packs=False),
    **{
        kind: lambda device, kind=kind: steps(device, kind)
        for kind in ("bare", "batches", "fixed closure", "finite sum")
    },
    "two devices": table_on_the_cpu,
    "checkpoint": resumed,
    "classifier": lambda device: NewtonCGClassifier().fit(X.numpy(), Y.numpy()).coef_[0, 0],
}


def main(setting):
    from tests.devices import stand_in

    warnings.simplefilter("ignore")
    for name, run in ENTRY_POINTS.items():
        expected = run("cpu")
        stand_in.LIMITS["float64"] = "no float64" not in setting
        try:
            with stand_in.DEVICE if "default device" in setting else contextlib.nullcontext():
                found = run(stand_in.DEVICE)
            assert found == pytest.approx(
                expected, rel=0.02 if name in ("bare", "batches") else 1e-3
            )
        except Exception:
            print(name, traceback.format_exc(limit=-7))


if __name__ == "__main__":
    main(sys.argv[1])
