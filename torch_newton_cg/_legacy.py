"""Where pickles of earlier releases find their classes.

A pickle names each class by its module. Importing this file registers the modules that have moved.
Public classes load as themselves, and internal ones as stand-ins that `migrations.py` converts.
"""

from __future__ import annotations

import sys
from types import ModuleType

import torch_newton_cg

from . import parts
from .optimizer.migrations import Released

_PUBLIC = {
    "method.anchor": "Anchor",
    "method.damping": "GradientDamping NoDamping",
    "method.forcing": "ConstantForcing EisenstatWalker GradientForcing",
    "method.line_search": "Armijo BoundedNoise DynamicAccuracy",
    "method.sampling": "AdaptiveHessian AllRows BernsteinGradient BernsteinHessian "
    "FixedSize VarianceGradient",
    "method.subspace": "AdaptiveSearch",
    "method.report": "Status StepReport",
    "oracles.autograd.inexact": "InexactObjective",
    "path": "PathResult fit_path",
    "preconditioners.auto": "AutoPreconditioner NoPreconditioner",
    "preconditioners.blocks": "Blocks",
    "preconditioners.dense": "Dense",
    "preconditioners.diagonal": "Diagonal",
    "preconditioners.eigenbasis": "Eigenbasis",
    "preconditioners.kronecker": "Kronecker",
    "preconditioners.running": "RunningKronecker",
    "problem": "FiniteSum",
    "run": "ConvergenceWarning FitResult",
}
# An optimizer's state, with each class's name in format 2 of the state_dict.
_STATE = {
    "state.State": "state",
    "method.memory.Memory": "memory",
    "objectives.History": "history",
    "preconditioners.blocks.BlockInverse": "blocks",
    "preconditioners.dense.DenseInverse": "dense",
    "preconditioners.diagonal.DiagonalInverse": "diagonal",
    "preconditioners.kronecker.KroneckerInverse": "kronecker",
    "preconditioners.running.RunningInverse": "running",
}
# The inside of a FiniteSum.
_PROBLEM = {
    "method.protocols": "Meter Sample",
    "oracles.autograd.chunks": "Chunks",
    "oracles.flat": "FlatParameters",
    "oracles.linear.features": "DenseFeatures",
    "oracles.linear.head": "Head",
    "oracles.linear.hessians": "RowHessians SoftmaxHessians",
    "oracles.linear.logits": "Expansion",
    "oracles.linear.losses": "Binary Logistic Poisson Softmax SoftSoftmax Squared",
    "oracles.linear.oracle": "LinearOracle LinearPoint",
    "oracles.linear.sparse": "SparseFeatures",
    "oracles.linear.track": "Track",
    "oracles.task": "Task",
}


def _module(path: str) -> ModuleType:
    if "." in path:
        _module(path.rpartition(".")[0])
    name = f"torch_newton_cg.{path}"
    return sys.modules.setdefault(name, ModuleType(name))


def register_old_modules() -> None:
    public = vars(parts) | vars(torch_newton_cg)
    for path, names in _PUBLIC.items():
        vars(_module(path)).update({name: public[name] for name in names.split()})
    for path, names in _PROBLEM.items():
        vars(_module(path)).update(dict.fromkeys(names.split(), Released))
    for qualified, saved_name in _STATE.items():
        path, _, name = qualified.rpartition(".")
        setattr(_module(path), name, type(name, (Released,), {"saved_name": saved_name}))
