"""The runs and results that `tests/fixtures` holds. This file uses only the public interface.

To pin a release, check it out and run `python -m tests.releases.stored pickles FILE`, or
`state_dicts FILE` for a new format. A fixture is never rewritten.
"""

import copy
import pickle
import sys

import torch
import torch.nn.functional as F
from torch import nn

import torch_newton_cg
from torch_newton_cg import (
    FiniteSum,
    NewtonCG,
    Status,
    TensorBoardHook,
    fit,
    fit_path,
    losses,
    parts,
)
from torch_newton_cg.sklearn import NewtonCGClassifier, NewtonCGClassifierCV, NewtonCGRegressor

# Small whole numbers, so that the saved files meet the same problem on any machine.
GRID = torch.cartesian_prod(*[torch.arange(-2.0, 3)] * 3)
SCORES = GRID @ torch.tensor([1.0, 2, 1]) + torch.arange(125) * 7 % 5
CLASSES = SCORES.div(3).floor().clamp(-1, 1).long() + 1

STATE_DICT_RUNS = {
    "blocks": {},
    "eigenbasis": {"preconditioner": parts.Eigenbasis()},
    "dense": {"preconditioner": parts.Dense()},
    "kronecker": {"preconditioner": parts.Kronecker()},
    "batches": {"batches": "changing"},
}
PICKLED_RUNS = STATE_DICT_RUNS | {
    "fixed closure": {},
    "batch loop": {},
    "named batch loop": {"damping": parts.Anchor(), "preconditioner": parts.RunningKronecker()},
}


def flat(model):
    return nn.utils.parameters_to_vector(model.parameters()).detach().clone()


def start(name):
    torch.manual_seed(0)
    model = nn.Linear(3, 3)
    return model, NewtonCG(model.parameters(), weight_decay=0.1, seed=0, **PICKLED_RUNS[name])


def objective(name, model, step=0):
    if name in ("blocks", "eigenbasis", "dense", "kronecker"):
        tuned = name in ("blocks", "eigenbasis")
        return FiniteSum(model, F.cross_entropy, (GRID, CLASSES), tuned=tuned)
    rows = slice(step % 4, None, 4) if "loop" in name else slice(None)
    return lambda: F.cross_entropy(model(GRID[rows]), CLASSES[rows])


def two_steps(name):
    """A run after two steps, and the parameters that its third step leads to."""
    model, optimizer = start(name)
    for step in range(2):
        optimizer.step(objective(name, model, step))
    later_model, later_optimizer = copy.deepcopy((model, optimizer))
    later_optimizer.step(objective(name, later_model, 2))
    return {"model": model, "optimizer": optimizer, "next": flat(later_model)}


def bare_steps(model, optimizer, steps):
    for step in steps:
        optimizer.zero_grad()
        objective("batch loop", model, step)().backward()
        optimizer.step()


def network_run(steps, lr=1.0):
    """A run of bare steps, with a layer that is too wide for a full basis."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 70), nn.Tanh(), nn.Linear(70, 3))
    optimizer = NewtonCG(model.parameters(), lr=lr, weight_decay=0.01)
    bare_steps(model, optimizer, range(steps))
    return {"model": model, "optimizer": optimizer, "state_dict": optimizer.state_dict()}


def state_dicts():
    runs = {name: two_steps(name) for name in (*STATE_DICT_RUNS, "batch loop")}
    return {
        name: run | {key: run[key].state_dict() for key in ("model", "optimizer")}
        for name, run in runs.items()
    }


def used_problem(data, **options):
    model = nn.Linear(3, 3)
    problem = FiniteSum(model, F.cross_entropy, data, **options)
    optimizer = NewtonCG(model.parameters(), weight_decay=0.1)
    optimizer.step(problem)
    return model, problem, optimizer


def every_part():
    required = {"FixedSize": {"size": 7}, "BoundedNoise": {"eps_f": 0.5}}
    return {name: getattr(parts, name)(**required.get(name, {})) for name in parts.__all__}


def pickles():
    """Each entry is a pickle of its own, so that one failure does not hide the others."""
    data = GRID, CLASSES
    objects = {name: two_steps(name) for name in PICKLED_RUNS} | {
        "fit": fit(nn.Linear(3, 3), F.cross_entropy, data, weight_decay=0.1),
        "path": fit_path(
            nn.Linear(3, 3), F.cross_entropy, data, weight_decays=[0.1, 1], validation=data
        ),
        "classifier": NewtonCGClassifier().fit(GRID.numpy(), CLASSES.numpy()),
        "searching network": network_run(10),
        "settled network": network_run(120),
        "network at a small lr": network_run(120, lr=0.01),
        "regressor": NewtonCGRegressor(alpha=0.1).fit(GRID.numpy(), SCORES.numpy()),
        "cross-validation": NewtonCGClassifierCV(3, cv=2).fit(GRID.numpy(), CLASSES.numpy()),
        "losses": {name: getattr(losses, name)() for name in losses.__all__},
        "statuses": {status.name: status for status in Status},
        "parts": every_part(),
        "names": {name: getattr(torch_newton_cg, name) for name in torch_newton_cg.__all__},
        "hook": TensorBoardHook("runs"),
        "tuned problem": used_problem(data),
        "sparse problem": used_problem((GRID.to_sparse_csr(), CLASSES)),
        "autograd problem": used_problem(list(zip(*data, strict=True))[::5], tuned=False),
    }
    return {name: pickle.dumps(value, protocol=4) for name, value in objects.items()}


if __name__ == "__main__":
    kind, path = sys.argv[1:]
    with open(path, "xb") as file:
        pickle.dump(pickles(), file) if kind == "pickles" else torch.save(state_dicts(), file)
