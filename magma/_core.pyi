from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]
_Index = NDArray[np.int32]

class _Panel(Protocol):
    @property
    def x(self) -> _Floats: ...
    @property
    def residuals(self) -> _Floats: ...
    @property
    def starts(self) -> _Ints: ...
    @property
    def counts(self) -> _Ints: ...
    @property
    def noise_factors(self) -> _Floats | None: ...
    @property
    def noise_offsets(self) -> _Floats | None: ...
    @property
    def covariates(self) -> _Floats | None: ...

POLYNOMIALS_ON_A_PIECE: int

class FactorError(ArithmeticError): ...

class Program:
    def __init__(
        self,
        nodes: Sequence[Sequence[int]],
        curves: Sequence[Sequence[int]],
        table: Sequence[float],
        dims: Sequence[int],
        slots: Sequence[int],
        n_dims: int,
        noise_curve: int,
        terms: Sequence[Sequence[int]],
        factors: Sequence[int],
        callback: Callable[[_Floats, _Floats, _Floats, str], _Floats] | None = None,
        shapes: tuple[Program, _Floats, _Floats, _Floats, _Floats] | None = None,
    ) -> None: ...
    @property
    def n_states(self) -> int: ...
    def curve(self, values: _Floats, which: int, x: _Floats) -> _Floats: ...
    def matrix(self, values: _Floats, a: _Floats, b: _Floats) -> _Floats: ...
    def diagonal(self, values: _Floats, a: _Floats) -> _Floats: ...

class Features:
    @property
    def size(self) -> int: ...
    @staticmethod
    def table(
        entries: _Floats, index: _Index | None = None, fraction: _Floats | None = None
    ) -> Features: ...
    @staticmethod
    def local(size: int, index: _Index, fraction: _Floats | None = None) -> Features: ...
    @staticmethod
    def chebyshev(
        centre: float, half_width: float, size: int, coefficients: _Floats | None = None
    ) -> Features: ...
    @staticmethod
    def pieces(centre: float, half_width: float, n_pieces: int) -> Features: ...

class MeanCovariance:
    def __init__(
        self,
        features: Features,
        program: Program | None = None,
        values: _Floats | None = None,
        n_negative: int = 0,
        masked: bool = False,
    ) -> None: ...
    @staticmethod
    def on_nodes(matrix: _Floats, local: Features) -> MeanCovariance: ...

class Factors: ...

class TrustRegion:
    x: _Floats
    value: _Floats
    first_value: _Floats
    gradient: _Floats
    curvature: _Floats
    def __init__(
        self,
        x: ArrayLike,
        value: ArrayLike,
        gradient: ArrayLike,
        curvature: ArrayLike,
        bounds: tuple[_Floats, _Floats],
    ) -> None: ...
    def propose(self) -> tuple[_Floats, float]: ...
    def accept(
        self, x: _Floats, value: float, gradient: _Floats, curvature: _Floats, secant: bool = True
    ) -> None: ...
    def reject(self, x: _Floats) -> None: ...
    def telling_secants(self, problem: int, size: int) -> _Floats | None: ...
    def take_secants(self, secants: _Floats) -> None: ...
    def clip(self, x: _Floats) -> _Floats: ...

def available_isas() -> list[str]: ...
def get_isa() -> str: ...
def set_isa(name: str) -> None: ...
def inverse_traces(panel: _Panel, program: Program, values: _Floats) -> _Floats: ...
def pool(
    panel: _Panel,
    program: Program,
    values: _Floats,
    weights: _Floats,
    features: Features,
    residual: MeanCovariance | None = None,
    recursive: bool = False,
    factors: Factors | None = None,
) -> tuple[_Floats, _Floats, _Floats]: ...
def learn(
    panel: _Panel,
    program: Program,
    values: _Floats,
    weights: _Floats,
    features: Features,
    recursive: bool = False,
) -> _Floats: ...
def score(
    panel: _Panel,
    program: Program,
    values: _Floats,
    features: Features,
    weights: _Floats,
    effects: _Floats | None = None,
    log_prior: _Floats | None = None,
    residual: MeanCovariance | None = None,
    marginal: MeanCovariance | None = None,
    order: int = 2,
    summed: bool = False,
    alpha: _Floats | None = None,
    precision: _Floats | None = None,
    recursive: bool = False,
    factors: Factors | None = None,
) -> tuple[_Floats, _Floats, _Floats, _Floats, _Floats]: ...

class Patterns:
    def __init__(self, panel: _Panel, grid: _Floats, places: _Index, edges: _Ints) -> None: ...

def pool_patterns(
    patterns: Patterns,
    program: Program,
    values: _Floats,
    weights: _Floats,
    scales: _Floats | None,
    interpolant: _Floats | None,
) -> tuple[_Floats, float]: ...
def score_patterns(
    patterns: Patterns,
    program: Program,
    values: _Floats,
    weights: _Floats,
    scales: _Floats | None,
    interpolant: _Floats | None,
    moments: _Floats,
    order: int,
    alpha: _Floats | None = None,
) -> tuple[_Floats, _Floats, _Floats, _Floats]: ...
def condition(
    panel: _Panel,
    targets: _Panel,
    program: Program,
    values: _Floats,
    mean: Features,
    covariance: MeanCovariance,
    mode: Literal["new", "trained", "removed"],
    memberships: _Floats | None = None,
    full: bool = False,
    scales: _Floats | None = None,
) -> tuple[_Floats, _Floats, _Floats, _Floats]: ...
def smooth(
    panel: _Panel, program: Program, values: _Floats, features: Features
) -> tuple[_Floats, float, _Floats, _Floats]: ...
def correlate(
    matrices: _Floats, counts: _Ints, noise: _Floats, chosen: NDArray[np.bool_], draws: _Floats
) -> None: ...
def signed_roots(
    matrices: _Floats, signs: NDArray[np.float32], jitter: float
) -> NDArray[np.float32]: ...
def store_draws(
    found: NDArray[np.float32],
    places: _Ints,
    done: _Ints,
    counts: _Ints,
    result: NDArray[np.float32],
) -> None: ...
def step_slopes(values: NDArray[Any], widths: _Floats) -> NDArray[Any]: ...
def overshoots(values: NDArray[np.float32], ends: NDArray[np.float32]) -> NDArray[np.float32]: ...
def tilted(
    outputs: _Floats, trials: _Floats | None, mean: _Floats, variance: _Floats
) -> _Floats: ...
def greedy_pivots(
    program: Program, values: _Floats, candidates: _Floats, most: int, tolerance: float
) -> _Ints: ...
def pivoted_cholesky(matrix: _Floats, tolerance: float = ...) -> tuple[_Floats, _Ints]: ...
def sums_over_bins(
    panel: _Panel,
    column: int,
    start: float,
    width: float,
    depth: int,
    alpha: _Floats,
    weights: _Floats,
) -> _Floats: ...
def extremes_of_runs(values: _Floats, starts: _Ints, counts: _Ints, centre: float) -> _Floats: ...
def prior_factor(
    program: Program, values: _Floats, nodes: _Floats, effect_variances: _Floats
) -> tuple[_Floats, _Ints]: ...
def hyper_posterior(
    factor: _Floats, order: _Ints, gram: _Floats
) -> tuple[_Floats, _Floats, _Floats, _Floats, float]: ...
def mean_derivatives(
    program: Program,
    values: _Floats,
    nodes: _Floats,
    gram: _Floats,
    alpha: _Floats,
    explained: _Floats,
    root: _Floats | None = None,
) -> tuple[_Floats, _Floats]: ...
def mean_moments(factor: _Floats, root: _Floats, u: _Floats) -> _Floats: ...
def mean_features(
    program: Program,
    values: _Floats,
    x: _Floats,
    nodes: _Floats,
    order: _Ints,
    to_phi: _Floats,
    explained: _Floats,
    from_phi: _Floats,
    from_level: _Floats,
    from_delta: _Floats,
) -> tuple[_Floats, _Floats]: ...
def best_multiples(
    program: Program,
    values: _Floats,
    nodes: _Floats,
    grams: list[_Floats],
    penalty: float,
    multiples: _Floats,
) -> list[tuple[float, int]]: ...
def values_at(theta: _Floats, start: _Floats, slots: _Ints, spans: _Floats) -> _Floats: ...
def log_gaussian(theta: _Floats, mean: _Floats, precision: _Floats) -> float: ...
def with_gaussian(
    theta: _Floats, mean: _Floats, precision: _Floats, gradient: _Floats, curvature: _Floats
) -> tuple[_Floats, _Floats]: ...
def distance(a: _Floats, b: _Floats) -> float: ...
def maximise(
    objective: Callable[[_Ints, _Floats], tuple[_Floats, _Floats, _Floats]],
    start: _Floats,
    bounds: tuple[_Floats, _Floats],
    tol: float,
    max_steps: int,
    apart: float = 0.0,
    margin: float = ...,
) -> TrustRegion: ...
def keep_spare_memory(keep: bool) -> None: ...
def label_equal(
    x: _Floats, limit: int, starts: _Ints | None = None, counts: _Ints | None = None
) -> tuple[_Index, _Ints] | None: ...

class OutputRows:
    def __init__(
        self,
        starts: _Ints,
        counts: _Ints,
        x: _Floats,
        features: _Floats,
        places: _Ints,
        amplitudes: _Floats,
        noise: _Floats,
        loadings: _Floats,
        occasions: _Ints,
    ) -> None: ...

class JointCovariance:
    def __init__(
        self,
        kernels: Sequence[tuple[Program, _Floats]],
        terms: _Floats,
        noise: _Floats,
        left: OutputRows,
        right: OutputRows,
    ) -> None: ...
    def tabulate(self, left_counts: _Ints, right_counts: _Ints) -> None: ...
    def matrix(self, member: int) -> _Floats: ...

class JointSolver(JointCovariance):
    def __init__(
        self,
        kernels: Sequence[tuple[Program, _Floats]],
        terms: _Floats,
        noise: _Floats,
        rows: OutputRows,
        residuals: _Floats,
        table_counts: _Ints | None = None,
    ) -> None: ...
    def solve_apart(self, alpha: _Floats) -> float: ...
    def score_apart(self, alpha: _Floats) -> tuple[_Floats, _Floats]: ...
    def score(self) -> tuple[float, _Floats, _Floats]: ...
    def pool(self, columns: _Floats, widths: _Ints) -> _Floats: ...
