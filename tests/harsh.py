"""Badly conditioned convex problems, and a judge that shares no code with the package.

The judge works on exactly centred columns, and evaluates a solution in NumPy's extended precision.
"""

import itertools
import warnings
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.special
import torch
from torch import nn

from tests import problems
from torch_newton_cg import Status, fit, losses
from torch_newton_cg.sklearn import NewtonCGClassifier, NewtonCGRegressor

EPS = np.finfo(float).eps
LOSSES = problems.LOSSES | {
    "gamma": losses.GammaLoss(),
    "tweedie": losses.TweedieLoss(1.5),
    "negative binomial": losses.NegativeBinomialLoss(0.5),
    "huber": nn.HuberLoss(delta=0.5),
    "hinge": losses.SquaredHingeLoss(),
    "custom": lambda z, y: (1 + (z - y).square()).sqrt().mean(),
}
REGRESSORS = {
    "ridge": ("gaussian", {}),
    "huber": ("huber", {"delta": 0.5}),
    "poisson deviance": ("poisson", {}),
    "gamma": ("gamma", {}),
    "tweedie": ("tweedie", {}),
    "negative binomial": ("negative_binomial", {"dispersion": 0.5}),
}


def derivatives(kind, z, y):
    """Each row's loss, its slopes (N, K) and a root (N, K, K) of its Hessian."""
    if kind == "multiclass":
        shifted = z - z.max(1, keepdims=True)
        others = np.exp(shifted)
        others[np.arange(len(z)), z.argmax(1)] = 0
        log_p = shifted - np.log1p(others.sum(1, keepdims=True))
        p, own = np.exp(log_p), np.eye(z.shape[1], dtype=bool)[y]
        root = np.sqrt(p)[:, :, None] * (np.eye(z.shape[1]) - p[:, None, :])
        return -log_p[own], np.where(own, np.expm1(log_p), p), root
    if kind == "binary":
        sign = 1 - 2 * y
        wrong, right = (scipy.special.expit(s * z) for s in (sign, -sign))
        value, slope, bend = np.logaddexp(0, sign * z), sign * wrong, wrong * right
    elif kind == "poisson":
        value, slope, bend = np.exp(z) - y * z, np.exp(z) - y, np.exp(z)
    elif kind == "poisson deviance":
        error = z - np.log(np.where(y > 0, y, 1))
        value = np.where(y > 0, y * (np.expm1(error) - error), np.exp(z))
        slope, bend = np.exp(z) - y, np.exp(z)
    elif kind == "gamma":
        ratio = y * np.exp(-z)
        value, slope, bend = z - np.log(y) + ratio - 1, 1 - ratio, ratio
    elif kind == "tweedie":
        up, down = np.exp(z / 2), np.exp(np.log(y) - z / 2)
        value, slope, bend = 2 * (up + down) - 4 * np.sqrt(y), up - down, (up + down) / 2
    elif kind == "negative binomial":
        odds = z - np.log(2)
        p, q = scipy.special.expit(odds), scipy.special.expit(-odds)
        least = scipy.special.xlogy(y, y / (y + 2)) + 2 * np.log(2 / (y + 2))
        value = y * np.logaddexp(0, -odds) + 2 * np.logaddexp(0, odds) + least
        slope, bend = 2 * p - y * q, (y + 2) * p * q
    elif kind == "huber":
        slope = np.clip(z - y, -0.5, 0.5)
        value, bend = slope * (z - y - slope / 2), np.where(slope == z - y, 1, 1e-9)
    elif kind == "hinge":
        miss = np.maximum(1 - y * z, 0)
        value, slope, bend = miss**2, -2 * y * miss, 2.0 * (miss > 0)
    elif kind == "custom":
        value = np.sqrt(1 + (z - y) ** 2)
        slope, bend = (z - y) / value, value**-3
    else:
        value, slope, bend = (z - y) ** 2, 2 * (z - y), np.full_like(z, 2)
    return value[:, 0], slope, np.sqrt(bend)[:, :, None]


@dataclass(frozen=True)
class Harsh:
    kind: str
    x: np.ndarray
    y: np.ndarray
    weights: np.ndarray | None
    outputs: int
    decay: float
    tol: float
    sparse: bool
    tuned: bool
    start: str
    l1: float = 0.0
    by_estimator: bool = False
    lower: np.ndarray | float = -np.inf  # These three are for the weight.
    upper: np.ndarray | float = np.inf
    toward: np.ndarray | float = 0.0

    @property
    def is_bounded(self):
        return np.isfinite(self.lower).any() or np.isfinite(self.upper).any()

    def with_bias(self, on_weight, on_bias):
        """As a flat vector, with each output's bias after its weights."""
        weight = np.broadcast_to(on_weight, (self.outputs, self.x.shape[1]))
        return np.c_[weight.astype(float), np.full(self.outputs, on_bias)].ravel()

    @property
    def shares(self):
        weights = np.ones(len(self.x)) if self.weights is None else self.weights
        return weights / weights.sum()

    @property
    def resolution(self):
        """Columns that cancel to this share of their size differ only by round-off."""
        ulps = 200 if self.x.dtype == float else 50 if self.decay else 10
        return ulps * np.finfo(self.x.dtype).eps

    def solve(self):
        """The status, the weight and the bias."""
        if self.by_estimator:
            return self.solve_by_estimator()
        model = nn.Linear(self.x.shape[1], self.outputs, dtype=torch.from_numpy(self.x).dtype)
        with torch.no_grad():
            if self.start == "zero":
                model.weight.zero_()
            elif self.kind == "poisson" and self.start == "random":
                model.weight /= max(1.0, float(model(torch.from_numpy(self.x)).abs().max()) / 10)
        data = scipy.sparse.csr_matrix(self.x) if self.sparse else self.x, self.y
        options = {"weight_decay": self.decay, "l1": self.l1, "tol": self.tol, "tuned": self.tuned}
        options |= {"bounds": (self.lower, self.upper), "toward": {"weight": self.toward}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = fit(model, LOSSES[self.kind], data, sample_weight=self.weights, **options)
        return result.status, model.weight.detach().numpy(), model.bias.detach().numpy()

    def solve_by_estimator(self):
        alpha, mass = (
            self.decay + self.l1,
            len(self.x) if self.weights is None else self.weights.sum(),
        )
        options = {"l1_ratio": self.l1 / (alpha or 1), "tol": self.tol}
        if self.kind in ("binary", "multiclass"):
            estimator = NewtonCGClassifier(1 / (alpha * mass) if alpha else np.inf, **options)
        else:
            family, own = REGRESSORS[self.kind]
            alpha /= 2 if self.kind == "ridge" else 1
            estimator = NewtonCGRegressor(
                family, alpha=alpha, positive=self.is_bounded, **own, **options
            )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            x = scipy.sparse.csr_matrix(self.x) if self.sparse else self.x
            estimator.fit(x, self.y.ravel(), self.weights)
        said = [str(warning.message).partition(":")[0] for warning in caught]
        status = next(
            (Status[name] for name in said if name in Status.__members__), Status.CONVERGED
        )
        return status, np.atleast_2d(estimator.coef_), np.atleast_1d(estimator.intercept_)

    def value(self, weight, bias):
        weight = weight.astype(np.longdouble)
        z = self.x.astype(np.longdouble) @ weight.T + bias
        penalty = self.decay / 2 * np.square(weight - self.toward).sum()
        penalty += self.l1 * np.abs(weight).sum()
        return float(
            self.shares
            @ derivatives(self.kind, z, self.y.astype(float) if self.outputs == 1 else self.y)[0]
            + penalty
        )

    def optimum(self, start=None):
        return self.reference(start)[0]

    def reference(self, start=None):
        """The lowest loss, and where. Each Newton step comes from an SVD of the Hessian's root.

        With an L1 penalty a step frees one zero, and weights that would change sign stop at zero.
        The same goes for bounds.
        """
        x, shares = self.x.astype(float), self.shares
        centre = np.median(x, 0)
        design = np.c_[x - centre, np.ones(len(x))]
        decay, l1, toward = (self.with_bias(v, 0) for v in (self.decay, self.l1, self.toward))
        lower, upper = self.with_bias(self.lower, -np.inf), self.with_bias(self.upper, np.inf)
        y = self.y.astype(float) if self.outputs == 1 else self.y
        sizes = np.c_[np.abs(x), np.ones(len(x))]

        def expand(w):
            z = design @ w.reshape(self.outputs, -1).T
            values, slopes, roots = derivatives(self.kind, z, y)
            gradient = (slopes.T * shares @ design).ravel() + decay * (w - toward)
            gradient += np.where(w, l1 * np.sign(w), -np.clip(gradient, -l1, l1))
            gradient *= np.where(gradient > 0, w > lower, w < upper)
            return (
                shares @ values + decay @ (w - toward) ** 2 / 2 + l1 @ np.abs(w),
                gradient,
                roots * shares[:, None, None] ** 0.5,
            )

        w = np.zeros(len(decay))
        if start is not None:
            w = np.c_[start[0], start[1] + start[0].astype(float) @ centre].ravel()
        value, gradient, roots = expand(w := w.clip(lower, upper))
        for _ in range(150):
            root = (roots[..., None] * design[:, None, None]).reshape(-1, len(w))
            root = np.r_[root, np.diag(decay**0.5)]
            # In these units, a tiny singular value is the rounding of the data itself.
            scale = np.sqrt((np.square(roots).sum(1).T @ sizes**2).ravel() + decay) + 1e-150
            signs = np.sign(np.where(w, w, -gradient)) * (l1 > 0)
            free = ((l1 == 0) | (w != 0)) & (lower < w) & (w < upper)
            free[np.argmax(np.abs(gradient) / scale * ~free)] |= (gradient * ~free).any()
            triangle = np.linalg.qr(root * free / scale, "r")
            # The default driver does not converge on every draw.
            _, singular, basis = scipy.linalg.svd(triangle, lapack_driver="gesvd")
            is_signal = singular > self.resolution
            basis = basis[is_signal] / singular[is_signal, None] / scale
            step = -(basis @ (gradient * free)) @ basis * free
            # The mean over the classes is flat, or best at zero.
            if self.kind == "multiclass" and not (self.l1 or self.is_bounded):
                step -= np.tile((w + step - toward).reshape(self.outputs, -1).mean(0), self.outputs)
            if not -step @ gradient > 1e-15 * abs(value) or abs(value) < 1e-40:
                break
            ends = (w + t * step for t in 0.5 ** np.arange(100))
            rooms = (np.where(step > 0, upper, lower) - w) / step
            if (first := rooms[rooms > 0].min(initial=1)) < 1:  # Try to reach the first bound.
                ends = itertools.chain([w + step, w + first * (1 + 4 * EPS) * step], ends)
            ends = (np.where(end * signs < 0, 0, end).clip(lower, upper) for end in ends)
            trials = ((end, expand(end)) for end in ends)
            better = next((trial for trial in trials if trial[1][0] < value), None)
            if better is None:
                break
            w, (value, gradient, roots) = better
        w = w.reshape(self.outputs, -1).astype(np.longdouble)
        z = (x.astype(np.longdouble) - centre) @ w[:, :-1].T + w[:, -1]
        penalty = decay @ (w.ravel() - toward) ** 2 / 2 + l1 @ np.abs(w.ravel())
        lowest = float(shares @ derivatives(self.kind, z, y)[0] + penalty)
        return lowest, w[:, :-1], w[:, -1] - w[:, :-1] @ centre

    def is_separated(self, resolution, slack=1e-10):
        """By a linear program: whether some direction lowers a row's loss and never raises any."""
        if self.decay or self.l1 or self.kind in ("ridge", "huber", "hinge", "gamma", "custom"):
            return False
        x, y = self.x.astype(float), self.y.ravel()
        sizes = np.c_[np.abs(x), np.ones(len(x))]
        columns = np.median(sizes, 0) + 1e-6 * sizes.mean(0) + 1e-300
        rows = 1 / np.linalg.norm(sizes / columns, axis=1)[:, None]
        design = np.c_[x - np.median(x, 0), np.ones(len(x))] * rows
        design /= np.linalg.norm(sizes * rows, axis=0) + 1e-300
        basis, singular, turn = scipy.linalg.svd(design, False, lapack_driver="gesvd")
        is_signal = singular > resolution
        basis = basis[:, is_signal] * len(x) ** 0.5
        if self.kind == "multiclass":
            units = np.eye(self.outputs)
            gains = ((units[y][:, None] - units)[..., None] * basis[:, None, None]).reshape(
                len(x) * self.outputs, -1
            )
            room = np.ones(len(gains))
        elif self.kind == "binary":
            gains, room = basis * (2 * y[:, None] - 1), np.ones(len(x))
        else:
            gains, room = -basis, 1.0 * (y == 0)
        limits = [scipy.optimize.LinearConstraint(gains, -slack, room + slack)]
        if self.is_bounded:  # The weights' moves, to which those that change no logit can add.
            moves = np.kron(np.eye(self.outputs), turn[is_signal].T / singular[is_signal])
            null = np.kron(np.eye(self.outputs), scipy.linalg.null_space(turn[is_signal]))
            moves = np.c_[moves, null * np.abs(moves).max()]
            moves /= np.abs(moves).max(1, keepdims=True) + 1e-300
            gains = np.c_[gains, np.zeros((len(gains), null.shape[1]))]
            sides = self.with_bias(self.lower, -np.inf), self.with_bias(self.upper, np.inf)
            limits = [
                scipy.optimize.LinearConstraint(gains, -slack, room + slack),
                scipy.optimize.LinearConstraint(moves, *np.where(np.isinf(sides), sides, 0)),
            ]
        found = scipy.optimize.milp(-gains.sum(0), constraints=limits, bounds=(-np.inf, np.inf))
        if not found.success:  # It is too ill-conditioned to tell, so either status may stand.
            return slack > 0
        return bool(-found.fun > 0.5 and (slack or (gains @ found.x).min() > -1e-12))

    def is_easily_improved(self, weight, bias):
        """Whether the reference's solution is far better, even when rounded to the dtype."""
        with np.errstate(all="ignore"):
            value, best = self.value(weight, bias), self.reference()[1:]
            rounded = self.value(*(part.astype(weight.dtype) for part in best))
        return not value <= rounded + 10 * self.tol * abs(value)

    def false_status(self, status, weight, bias):
        """What is wrong with the status, or None."""
        if not (np.isfinite(weight).all() and np.isfinite(bias).all()):
            return "a parameter is not finite"
        if (weight < self.lower).any() or (weight > self.upper).any():
            return "a weight is out of bounds"
        with np.errstate(all="ignore"):
            if status is Status.NO_MINIMISER:
                if self.is_separated(EPS) or self.is_separated(self.resolution):
                    return None
                lowest = min(self.optimum(), self.optimum((weight, bias)))
                return None if lowest < 1e-20 and not self.decay else f"the minimum is {lowest}"
            if status is not Status.CONVERGED:
                return "the loss is smooth" if status is Status.NOT_SMOOTH else None
            value = self.value(weight, bias)
            if not np.isfinite(value):
                return "the loss is not finite"
            at_origin = self.value((0 * weight).clip(self.lower, self.upper), 0 * bias)
            if (
                self.kind not in ("binary", "multiclass", "poisson", "custom")
                and value <= (100 * np.finfo(weight.dtype).eps) ** 2 * at_origin
            ):
                return None
            if self.is_separated(max(self.resolution, 1e-7), slack=0):
                return "there is no minimiser"
            gap = (value - min(self.optimum(), self.optimum((weight, bias)))) / abs(value)
        return f"the gap is {gap:.1e}" if gap > 10 * self.tol else None


def draw(seed, is_wide=False):
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)

    def chance(share):
        return rng.random() < share

    kind, tuned = rng.choice(list(problems.LOSSES)), chance(0.7)
    rows = int(rng.integers(6, 300) if chance(0.95) else rng.integers(2000, 9000))
    width = int(rng.integers(1, 30 if tuned and chance(0.2) else 7))
    if is_wide:  # Too many parameters for certification to solve again without a sign of trouble.
        rows, width, tuned = int(rng.integers(400, 1200)), int(rng.integers(33, 70)), False
    outputs = int(rng.integers(2, 5)) if kind == "multiclass" else 1
    x = rng.normal(size=(rows, width)) + 0.5 * rng.normal(size=(rows, 1))
    if chance(0.2):
        x *= rng.random(x.shape) < 0.3
    z = x @ rng.normal(size=(width, outputs)) / width**0.5 - 4 * chance(0.15)
    if kind == "multiclass":
        y = (2 * z + rng.gumbel(size=z.shape)).argmax(1)
        y[:outputs] = range(outputs)
    elif kind == "binary":
        y = 1.0 * (2 * z + rng.logistic(size=z.shape) > 0)
        y[:2, 0] = 0, 1
    elif kind == "poisson":
        y = 1.0 * rng.poisson(np.exp(z / 2 + 1))
        y[0] = 1
    else:
        y = z + 3 + 10 ** rng.uniform(-3, 0) * rng.normal(size=z.shape)

    if width > 1 and chance(0.35):  # The signal lies in the difference of two columns.
        x[:, 0] = x[:, 1] + 10 ** rng.uniform(-8, -1) * x[:, 0] * chance(0.8)
    if chance(0.25):
        x[-int(rng.integers(1, 4)) :] *= 1e4
    if chance(0.4):
        x += 10 ** rng.uniform(0, 9, width) * (rng.random(width) < 0.5)
    if chance(0.5):
        x *= 10 ** rng.uniform(-3, 3, width if chance(0.7) else 1)
    weights = None
    if chance(0.3):
        heavy = np.where(rng.random(rows) < 3 / rows, 1e6, 1)
        weights = heavy if chance(0.5) else 10 ** rng.uniform(-4, 4, rows)
    dtype = np.float64 if chance(0.5) else np.float32
    return Harsh(
        kind=str(kind),
        x=x.astype(dtype),
        y=y if kind == "multiclass" else y.astype(dtype),
        weights=weights,
        outputs=outputs,
        decay=0.0 if chance(0.3) else 10 ** rng.uniform(-8, 0),
        tol=float(rng.choice([1e-3, 1e-4, 1e-6, 1e-6, 1e-8, 1e-10])),
        sparse=chance(0.25),
        tuned=tuned,
        start=str(rng.choice(["zero", "random"])),
    )


def draw_wide(seed):
    return draw(seed, is_wide=True)


def draw_family(seed):
    """The same problems under the other losses, from any start, and half with an L1 penalty."""
    problem, rng = draw(seed), np.random.default_rng([seed, 1])
    kind, y = problem.kind, problem.y
    if kind == "poisson":
        kind = rng.choice(["poisson", "gamma", "tweedie", "negative binomial"])
        if kind in ("gamma", "tweedie"):
            y = rng.gamma(y + (kind == "gamma")) * 10 ** rng.uniform(-3, 6)
    elif kind == "ridge":
        kind, y = rng.choice(["ridge", "huber", "custom"]), y * 10 ** rng.uniform(-1, 2)
    elif kind == "binary" and rng.random() < 0.5:
        kind, y = "hinge", 2 * y - 1
    start = "zero" if problem.start == "zero" else "default"
    problem = replace(problem, kind=str(kind), y=y.astype(problem.y.dtype), start=start)
    if rng.random() < 0.5 and kind != "multiclass":
        return problem
    decay = problem.decay * (rng.random() < 0.3)
    return replace(problem, l1=10 ** rng.uniform(-6, 0), decay=decay, tuned=True)


def draw_estimator(seed):
    """The nearest problem that an estimator solves. In some, a column separates rows."""
    problem = draw_family(seed) if seed % 4 else draw(seed)
    kind, x, y, outputs = problem.kind, problem.x.copy(), problem.y, problem.outputs
    if kind == "hinge" or (kind == "multiclass" and outputs == 2):
        kind, y, outputs = "binary", (y > 0).astype(x.dtype).reshape(-1, 1), 1
    kind = {"poisson": "poisson deviance", "custom": "huber"}.get(kind, kind)
    if seed % 5 == 0:
        x[:, -1] = (y.ravel() == 0) & (np.arange(len(x)) % 7 == 0)
    return replace(problem, kind=kind, x=x, y=y, outputs=outputs, by_estimator=True)


def draw_bounded(seed):
    """The same problems with signs or boxes on some weights, or a centre, or both."""
    rng = np.random.default_rng([seed, 2])
    if seed % 5 == 4 and (problem := draw_estimator(seed)).kind in REGRESSORS:
        return replace(problem, lower=0.0)
    problem = draw_family(seed) if seed % 2 else draw(seed)
    shape, dtype = (problem.outputs, problem.x.shape[1]), problem.x.dtype
    units = 10 ** rng.uniform(-2, 1) / (problem.x.std(0) + (problem.x.std(0) == 0))
    first, second, toward = (units * rng.normal(size=(3, *shape))).astype(dtype)
    lower, upper = np.minimum(first, second), np.maximum(first, second)
    if problem.kind in ("poisson", "gamma", "tweedie"):  # Else every allowed weight may overflow.
        lower, upper = lower.clip(max=0), upper.clip(min=0)
    if (kind := rng.random()) < 0.4:
        lower, upper = 0 * lower, upper + np.inf
    elif kind < 0.6:
        lower, upper = -np.abs(lower), np.abs(upper)
    elif kind < 0.85:
        lower[rng.random(shape) < 0.5], upper[rng.random(shape) < 0.5] = -np.inf, np.inf
    else:
        return replace(problem, toward=toward)
    return replace(problem, lower=lower, upper=upper, toward=toward * (rng.random() < 0.3))
