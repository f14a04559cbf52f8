"""The benchmark's equations, each with the linear solve that suits it best."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
from jaxtyping import Array

import diffrax_skrock as sk
from examples.models import heat

_EACH_ALONE = {x: dict(safeguards=[x]) for x in sk.StageController().safeguards}
_IMPLICIT = "implicit", "trapezoid"
# `diffrax.ImplicitEuler` is implicit in the noise too, and so converges to the Itô
# solution only if that is additive.
_DIFFRAX = "newton", "chord"


class Problem(abc.ABC):
    """The Itô equation dy = drift(y) dt + noise(y, dW), from `y0` to time `t1`."""

    title: str
    y0: np.ndarray
    t1: float
    noise_shape: tuple[int, ...]
    # The largest spectral radius of the drift's Jacobian along the solution.
    radius: float
    # Numbers of steps: for `--timing`, in a race, and of the reference.
    steps: int
    sweep: tuple[int, ...]
    reference_steps: int
    # The error at which the contenders are compared, over `repeats` ensembles.
    tolerance: float
    paths: int = 1
    repeats: int = 1
    # The contenders of a race, besides Euler. A problem with no peers is only timed.
    ours: tuple[str, ...] = ("core", "skrock")
    peers: tuple[str, ...] = _IMPLICIT
    # Whether `solve_linear` is by conjugate gradients.
    iterates: bool = False
    # Further options of `StageController` to time.
    variants: dict[str, dict] = {}
    # The exact value of `statistic`, if the error is weak and needs no reference run.
    exact: float | None = None

    @abc.abstractmethod
    def drift(self, y: Array) -> Array: ...

    @abc.abstractmethod
    def noise(self, y: Array, dw: Array) -> Array: ...

    def diffusion(self, y: Array) -> Array | lx.AbstractLinearOperator:
        """`noise` in the form that Diffrax takes."""
        return lx.DiagonalLinearOperator(self.noise(y, jnp.ones_like(y)))

    @abc.abstractmethod
    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        """(I − h drift′(y))⁻¹ b."""

    def solve_reference(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        """`solve_linear` for the reference, whose tiny steps may allow less work."""
        return self.solve_linear(y, h, b, tolerance)

    def statistic(self, ys: np.ndarray) -> float:
        raise NotImplementedError

    @property
    def euler_steps(self) -> int:
        """The fewest stable explicit steps, with the margin that SK-ROCK takes."""
        return round(1.1 * self.t1 * self.radius / 2)


def _solve(
    operator: lx.AbstractLinearOperator, b: Array, solver: lx.AbstractLinearSolver
) -> Array:
    return lx.linear_solve(operator, b, solver, throw=False).value


def _conjugate_gradients(
    apply: Callable[[Array], Array], diagonal: Array | None, b: Array, tolerance: Array
) -> Array:
    """With Jacobi's preconditioner, unless the `diagonal` is too even to help."""
    inverse = None if diagonal is None else 1 / diagonal
    jacobi = None if inverse is None else lambda r: inverse * r
    return jax.scipy.sparse.linalg.cg(apply, b, tol=tolerance, M=jacobi, maxiter=500)[0]


def _inverse_2x2(a: Array, b: Array, c: Array, d: Array, rhs: Array) -> Array:
    # Cramer's rule: far faster than a LAPACK call for each path.
    top, bottom = rhs
    return jnp.stack([d * top - b * bottom, a * bottom - c * top]) / (a * d - b * c)


class Heat(Problem):
    """The paper's du = u_xx dt + u dW, with space-time white noise."""

    n = 100
    title = "Heat equation, 1 path"
    y0, noise_shape, radius = heat.start(n), (n,), heat.spectral_radius(n)
    t1, steps, sweep, reference_steps = 1.0, 50, (20, 50, 100, 200, 500, 1000), 44_000
    tolerance, repeats = 0.1, 6

    def drift(self, y: Array) -> Array:
        return heat.laplacian(y)

    def noise(self, y: Array, dw: Array) -> Array:
        return heat.amplitude(y) * dw

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        upper = jnp.full(self.n - 1, -h * self.n**2)
        diagonal = jnp.full(self.n, 1 + 2 * h * self.n**2)
        operator = lx.TridiagonalLinearOperator(diagonal, upper.at[-1].mul(2), upper)
        return _solve(operator, b, lx.Tridiagonal())


class HeatEnsemble(Heat):
    title, paths, peers = "Heat equation, 256 paths", 256, ()


class AllenCahn(Problem):
    """du = (εΔu + u − u³) dt + dW on the periodic unit square.

    The noise is smooth, on 81 Fourier modes: with white noise the equation has no limit
    as the grid is refined.
    """

    epsilon = 0.01
    tolerance, iterates = 0.01, True
    noise_shape = (9, 9)
    peers = *_IMPLICIT, "newton", "implicit_fft", "trapezoid_fft"

    def __init__(self, n: int):
        self.title = f"Allen-Cahn, {n}²"
        self.coupling = self.epsilon * n**2
        self.radius = 8 * self.coupling + 2
        k = np.arange(-4, 5)
        angle = 2 * np.pi * np.outer(np.arange(n) / n, k)
        basis = (np.cos(angle) + np.sin(angle)) / np.sqrt(1 + k**2)
        self.basis = basis.astype(np.float32)
        modes = np.random.default_rng(0).normal(size=self.noise_shape)
        self.y0 = 0.3 * basis @ modes @ basis.T

    def laplacian(self, y: Array) -> Array:
        rows = jnp.roll(y, 1, -2) + jnp.roll(y, -1, -2)
        columns = jnp.roll(y, 1, -1) + jnp.roll(y, -1, -1)
        return self.coupling * (rows + columns - 4 * y)

    def drift(self, y: Array) -> Array:
        return self.laplacian(y) + y - y * y * y

    def noise(self, y: Array, dw: Array) -> Array:
        basis = jnp.asarray(self.basis)
        return basis @ (0.05 * dw) @ basis.T

    def diffusion(self, y: Array) -> lx.AbstractLinearOperator:
        dw = jax.ShapeDtypeStruct(self.noise_shape, y.dtype)
        return lx.FunctionLinearOperator(lambda dw: self.noise(y, dw), dw)

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        diagonal = 1 - h * (1 - 3 * y * y)
        apply = lambda v: diagonal * v - h * self.laplacian(v)
        return _conjugate_gradients(apply, None, b, tolerance)

    def solve_fft(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        """Implicit in the Laplacian alone, which the periodic grid diagonalizes."""
        n = len(y)
        rates = 4 * self.coupling * jnp.sin(jnp.pi * jnp.arange(n) / n) ** 2
        symbol = 1 + h * (rates[:, None] + rates[: n // 2 + 1])
        return jnp.fft.irfft2(jnp.fft.rfft2(b) / symbol, y.shape)

    solve_reference = solve_fft


class AllenCahn128(AllenCahn):
    t1, steps, sweep, reference_steps = 2.0, 32, (4, 8, 16, 32, 64, 128), 4096
    repeats = 2

    def __init__(self):
        super().__init__(128)


class AllenCahn512(AllenCahn):
    t1, steps, sweep, reference_steps = 1.0, 16, (4, 8, 16, 32, 64), 1024
    variants = _EACH_ALONE

    def __init__(self):
        super().__init__(512)


class Conduction(Problem):
    """du = (∇·(κ(x) (1 + u²) ∇u) + q(x) − u) dt + 0.2 u dW on the unit cube.

    The conductivity varies threefold in space and depends on u, so no transform
    diagonalizes it. There is one Brownian motion. The cube is periodic.
    """

    n = 64
    title = f"Conduction, {n}³, by `jnp.roll`"
    noise_shape, radius = (), 4800.0
    t1, steps, peers = 1.0, 16, ()

    def __init__(self):
        angles = 2 * np.pi * (np.arange(self.n) + 0.5) / self.n
        x, y, z = np.meshgrid(angles, angles, angles, indexing="ij")
        kappa = 0.04 * (1 + np.sin(x) * np.cos(2 * y) * np.cos(z) / 2)
        self.kappa = (self.n**2 * kappa).astype(np.float32)
        self.source = (0.8 + np.cos(x) * np.cos(y) * np.cos(z)).astype(np.float32)
        self.y0 = 0.8 + 0.2 * np.cos(x) * np.cos(2 * z)

    def divergence(self, k: Array, u: Array) -> Array:
        """Of the flux k ∇u, with k averaged to the faces of the cells."""
        total = 0
        for axis in range(3):
            flux = (k + jnp.roll(k, -1, axis)) / 2 * (jnp.roll(u, -1, axis) - u)
            total += flux - jnp.roll(flux, 1, axis)
        return total

    def drift(self, y: Array) -> Array:
        return self.divergence(self.kappa * (1 + y * y), y) + self.source - y

    def noise(self, y: Array, dw: Array) -> Array:
        return 0.2 * y * dw

    def diffusion(self, y: Array) -> Array:
        return self.noise(y, jnp.ones(()))

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        # With the conductivity frozen, the operator is symmetric.
        k = self.kappa * (1 + y * y)
        apply = lambda v: v + h * (v - self.divergence(k, v))
        return _conjugate_gradients(apply, 1 + h * (1 + 6 * k), b, tolerance)


class SlicedConduction(Conduction):
    """The same in an insulated cube. XLA compiles slices quite unlike `jnp.roll`."""

    title = f"Conduction, {Conduction.n}³, by slices"

    def divergence(self, k: Array, u: Array) -> Array:
        total = 0
        for axis in range(3):
            low, high = ((slice(None),) * axis + (s,) for s in np.s_[:-1, 1:])
            flux = (k[low] + k[high]) / 2 * (u[high] - u[low])
            flux = jnp.pad(flux, [(int(a == axis),) * 2 for a in range(3)])
            total += flux[high] - flux[low]
        return total


class LargeConduction(SlicedConduction):
    n = 100
    title, radius = f"Conduction, {n}³", 4800.0 * (n / 64) ** 2
    sweep, reference_steps = (4, 8, 16, 32, 64), 512
    tolerance, iterates, peers = 0.01, True, _IMPLICIT
    ours = "core", "damped_core", "skrock"


class Population(Problem):
    """The paper's stiff population model: two species and one Brownian motion."""

    title = "Population, 1,024 paths"
    y0 = np.array([0.95, 0.95])
    noise_shape, radius = (), 100.0
    t1, steps, sweep, reference_steps = 1.0, 16, (4, 8, 16, 32, 128, 512), 8192
    tolerance = 1e-3
    paths, variants = 1024, _EACH_ALONE
    # Noise this strong needs (1 − 100 h)² + 100 h < 1, twice the drift's own limit.
    euler_steps = 128

    def drift(self, y: Array) -> Array:
        a, b = y
        return jnp.stack([2 * (b - 1) + 100 * a * (1 - a), b * (1 - b)])

    def noise(self, y: Array, dw: Array) -> Array:
        return jnp.asarray([-10.0, -0.5]) * y * (1 - y) * dw

    def diffusion(self, y: Array) -> Array:
        return self.noise(y, jnp.ones(()))

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        return _inverse_2x2(*(jnp.eye(2) - h * jax.jacfwd(self.drift)(y)).ravel(), b)


class Neural(Problem):
    """dy = −Wᵀ tanh(W y + b) dt + 0.1 cos(y) dW, with a dense W.

    The weights are random, with singular values from 1 to 100. So the stiffness is
    inside the network, and no linear part can be split off.
    """

    title, states, hidden, paths = "Neural drift, 32 states", 32, 128, 64
    radius = 1e4
    t1, steps, sweep, reference_steps = 1.0, 20, (5, 10, 20, 50, 200), 11_000
    tolerance = 0.03

    def __init__(self):
        rng, shape = np.random.default_rng(0), (self.hidden, self.states)
        u, _, vt = np.linalg.svd(rng.normal(size=shape), full_matrices=False)
        singular, self.noise_shape = np.logspace(0, 2, self.states), (self.states,)
        self.weight = ((u * singular) @ vt).astype(np.float32)
        self.bias = 0.1 * rng.normal(size=self.hidden).astype(np.float32)
        self.y0 = (2 * rng.normal(size=self.states) / singular) @ vt

    def drift(self, y: Array) -> Array:
        weight = jnp.asarray(self.weight)
        return -jnp.tanh(y @ weight.T + jnp.asarray(self.bias)) @ weight

    def noise(self, y: Array, dw: Array) -> Array:
        return 0.1 * jnp.cos(y) * dw

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        slope = 1 - jnp.tanh(self.weight @ y + self.bias) ** 2
        matrix = jnp.eye(y.size) + h * (self.weight.T * slope) @ self.weight
        operator = lx.MatrixLinearOperator(matrix, lx.positive_semidefinite_tag)
        return _solve(operator, b, lx.Cholesky())

    def solve_reference(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        # Its step is stable without a solve.
        return b


class LargeNeural(Neural):
    title, states, hidden, paths = "Neural drift, 512 states", 512, 1024, 8
    sweep, iterates = (5, 10, 20, 50, 100), True
    ours = "core", "damped_core", "skrock"

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        weight = jnp.asarray(self.weight)
        slope = h * (1 - jnp.tanh(y @ weight.T + self.bias) ** 2)
        apply = lambda v: v + (slope * (v @ weight.T)) @ weight
        return _conjugate_gradients(apply, 1 + slope @ weight**2, b, tolerance)


class Chemical(Problem):
    """The chemical Langevin equation of A ⇌ B ⇌ C ⇌ D, with one noise for each pair.

    The error is that of the variance of A − B, the stiffest mode. It is binomial, and
    so equal to the mean of A + B.
    """

    title = "Chemical Langevin, 10,000 paths"
    y0 = np.full(4, 1000.0)
    rates = np.array([5000, 1, 1000], np.float32)
    # What each reaction does to each species.
    changes = np.eye(4, 3, -1, np.float32) - np.eye(4, 3, dtype=np.float32)
    noise_shape, radius = (3,), 1e4
    t1, steps, sweep = 2.0, 20, (20, 50, 100, 200)
    exact, tolerance = 2000.0, 0.05
    paths, ours = 10_000, ("balanced_core", "balanced")
    # Its noise hardly changes along the stiff modes, so Diffrax's method can take it.
    peers = *_IMPLICIT, *_DIFFRAX
    variants = {"the core, shared": dict(safeguards=(), shared=True)}
    # Euler-Maruyama's stiff variance is too large by the factor 1 / (1 − hρ/2).
    euler_steps = 210_000

    def spread(self, fluxes: Array) -> Array:
        none = jnp.zeros_like(fluxes[:1])
        return jnp.concatenate([none, fluxes]) - jnp.concatenate([fluxes, none])

    def drift(self, y: Array) -> Array:
        return self.spread(self.rates * (y[:-1] - y[1:]))

    def noise(self, y: Array, dw: Array) -> Array:
        propensities = self.rates * (y[:-1] + y[1:])
        return self.spread(jnp.sqrt(jnp.abs(propensities)) * dw)

    def diffusion(self, y: Array) -> Array:
        return self.changes * jnp.sqrt(jnp.abs(self.rates * (y[:-1] + y[1:])))

    def solve_linear(self, y: Array, h: Array, b: Array, tolerance: Array) -> Array:
        # The drift is linear, so all paths share one inverse.
        matrix = self.changes * self.rates @ self.changes.T
        return jnp.linalg.inv(jnp.eye(4) + h * matrix) @ b

    def statistic(self, ys: np.ndarray) -> float:
        return float(np.var(ys[:, 0] - ys[:, 1]))


PROBLEMS: dict[str, type[Problem]] = {
    "heat_100": Heat,
    "heat_ensemble": HeatEnsemble,
    "allen_cahn_128": AllenCahn128,
    "allen_cahn_512": AllenCahn512,
    "conduction_rolled": Conduction,
    "conduction_sliced": SlicedConduction,
    "conduction_100": LargeConduction,
    "population": Population,
    "neural": Neural,
    "neural_512": LargeNeural,
    "chemical": Chemical,
}
