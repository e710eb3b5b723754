"""The content of an archive as a fitted model."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.axes import Axis
from .._data.covariates import Covariate
from .._data.design import Design
from .._data.ids import Ids
from .._data.panel import Panel
from .._data.ragged import Floats, starts_of
from .._data.row_columns import ROW_COLUMNS
from .._data.schema import Schema
from .._effects import restored
from .._errors import DataError
from .._io.coding import Coding
from .._model.bounds import Clipped, LogDistance, LogOdds
from .._model.contrasts import GroupContrasts, Sticks
from .._model.correction import MeanCorrection
from .._model.fitted import FittedModel
from .._model.group_kernel import ChosenGroupKernel
from .._model.individual_effect import COMMON, IndividualEffect
from .._model.limits import LARGEST_MATRIX, LONGEST_CHAIN
from .._model.observation import Observation
from .._model.outputs import Outputs, PriorMeanFunction
from .._model.report import Report, Stop
from .._model.scales import InputScales, Moments
from .._model.spreads import N_MULTIPLES
from .._model.statistics import Statistics
from .._model.training_set import TrainingSet
from .._model.transforms import Bounded, BoxCox, Log, Logit, Transform
from .._model.uncertainty import Uncertainty
from .._observations import KINDS, observation_for
from ..kernels import Kernel
from .joint import read_outputs
from .migrations import Content, migrated
from .saved import SavedModel
from .values import checked_array, load_ids, load_kernel, load_label
from .writing import fingerprints


@dataclass(frozen=True)
class OwnCode:
    """What a file cannot hold, as the user has passed it back."""

    prior_mean: Any  # a function, or with several outputs a mapping of their names to functions
    kernels: list[Kernel | type[Kernel]]

    def argument(self, saved: Any) -> Any:
        if not isinstance(saved, dict):
            return saved
        if "bounds" in saved:
            return tuple(saved["bounds"])
        if "spreads" in saved:
            spreads = {load_label(group): tuple(spread) for group, spread in saved["spreads"]}
            sticks = saved["sticks"] and _sticks(saved["sticks"])
            return ChosenGroupKernel(load_kernel(saved["kernel"], self.kernels), sticks, spreads)
        if "kernel" in saved:
            return load_kernel(saved["kernel"], self.kernels)
        if not callable(self.prior_mean):
            raise DataError(
                "this model's prior mean is a function, which a file cannot hold: pass it back, "
                "as in magma.load(path, prior_mean=function)"
            )
        return self.prior_mean


def read_model(content: Content, code: OwnCode) -> SavedModel:
    """Senseless content raises one of `DAMAGE`."""
    content = migrated(content)
    return _read_several(content, code) if "outputs" in content else _read(content, code)


def _read_several(content: Content, code: OwnCode) -> SavedModel:
    members = []
    for name, member in zip(content["outputs"]["names"], content["members"], strict=True):
        function = code.prior_mean
        if isinstance(function, Mapping):
            function = function.get(load_label(name))
        if not isinstance(member["arguments"].get("prior_mean"), dict):
            function = None
        members.append(_read(member, replace(code, prior_mean=function)))
    outputs = read_outputs(content["outputs"], tuple(members))
    kind = _one_of(content["model"], *{member.kind for member in members} - {"MagmaClust"})
    return SavedModel(kind, {}, None, tuple(members), outputs=outputs)


def _read(content: Content, code: OwnCode) -> SavedModel:
    saved_means = (content.get("prior_mean"), content["arguments"].get("prior_mean"))
    if code.prior_mean is not None and not any(isinstance(saved, dict) for saved in saved_means):
        raise DataError("prior_mean was passed, but this model's prior mean is not a function")
    arguments = {name: code.argument(saved) for name, saved in content["arguments"].items()}
    if content["model"] == "AutoMagma":
        members = tuple(_read(member, code) for member in content["members"])
        weights = tuple(map(_finite, content["weights"]))
        schemas = [member.fitted and member.fitted.schema for member in members]
        agree = len(weights) == len(members) == schemas.count(schemas[0]) and schemas[0] is not None
        if not (agree and min(weights) >= 0 and abs(sum(weights) - 1) < 1e-9):
            raise ValueError("its members do not agree")
        described = _one_of(content["effects_member"], *range(len(members)))
        return SavedModel(content["model"], arguments, None, members, weights, described)
    model = _model(content, code)
    _verify(model, content)
    return SavedModel(content["model"], arguments, model)


def _model(content: Content, code: OwnCode) -> FittedModel:
    schema, report = _schema(content), content["report"]
    n_dims, n_clusters = len(schema.axes), len(content["proportions"])
    n_terms, group_kernel = len(schema.design.terms), content["group_kernel"]
    nodes = checked_array(content["nodes"], None, n_dims)
    scales = (
        content["input_scales"][key]
        for key in ("low", "high", "start", "span", "gap", "finest", "shift")
    )
    outputs, spreads = _outputs(content, code, schema), content["group_spreads"]
    if outputs.contrasts is not None:
        n_terms += outputs.contrasts.size
    model = FittedModel(
        schema=schema,
        scales=InputScales(*(checked_array(values, n_dims) for values in scales)),
        outputs=outputs,
        output_variance=_positive(content["output_variance"]),
        kernel=load_kernel(content["kernel"], code.kernels),
        noise_variance=_positive(content["noise_variance"]),
        mean_kernels=tuple(load_kernel(saved, code.kernels) for saved in content["mean_kernels"]),
        proportions=checked_array(content["proportions"], n_clusters),
        effect=COMMON,
        group_kernel=None if group_kernel is None else load_kernel(group_kernel, code.kernels),
        group_spreads=None if spreads is None else checked_array(spreads, None, N_MULTIPLES),
        uncertainty=_uncertainty(content["uncertainty"], n_dims, n_terms),
        mean_correction=_mean_correction(content["mean_correction"], n_dims, n_clusters),
        statistics=tuple(_statistics(saved, nodes, n_terms) for saved in content["statistics"]),
        max_nodes=_one_of(content["max_nodes"], *range(2, LARGEST_MATRIX + 1)),
        approximation_error=float(content["approximation_error"]),
        log_likelihood=float(content["log_likelihood"]),
        n_individuals=int(content["n_individuals"]),
        training_set=_training_set(content, schema, outputs, n_clusters),
        report=Report(
            report["history"],
            Stop(report["stop"]),
            report["kernels"],
            report["transforms"],
            report["clusters"],
            report["covariances"],
        ),
    )
    return replace(model, effect=_effect(content, model.space.size))


def _effect(content: Content, size: int) -> IndividualEffect:
    covariance, degrees_of_freedom = content["population_covariance"], content["degrees_of_freedom"]
    if covariance is not None:
        np.linalg.cholesky(checked_array(covariance, size, size))
    if degrees_of_freedom is not None:
        degrees_of_freedom = _positive(degrees_of_freedom)
    return restored(content["hyperparameters"], covariance, degrees_of_freedom, size)


def _schema(content: Content) -> Schema:
    columns = content["columns"]
    first, *others = map(load_label, columns["ids"])
    return Schema(
        [first, *others] if others else first,
        tuple(map(load_label, columns["inputs"])),
        load_label(columns["output"]),
        tuple(Axis(axis["kind"], axis["origin"], axis["zone"]) for axis in content["axes"]),
        _one_of(content["backend"], "pandas", "polars", "pyarrow"),
        tuple(map(load_label, columns["clocks"])),
        _design(content["design"], KINDS[content["likelihood"]["name"]].outcome),
        {load_label(name): Coding.from_json(saved) for name, saved in content["codings"]},
        bool(content["numbered_ids"]),
    )


def _design(saved: Content, outcome: str) -> Design:
    covariates = tuple(
        Covariate(
            load_label(each["name"]),
            each["levels"] and tuple(map(load_label, each["levels"])),
            tuple(map(_finite, each["means"])),
            bool(each["constant"]),
        )
        for each in saved["covariates"]
    )
    keys = ("group", "exposure", "censored", "trials", "error")
    columns = {f"{key}_col": load_label(saved[key]) for key in keys}
    constant_roles = tuple(_one_of(role, *ROW_COLUMNS) for role in saved["constant"])
    groups, labels = (tuple(map(load_label, saved[key])) for key in ("groups", "labels"))
    if len(labels) not in (0, 2) or any(len(each.means) != len(each.terms) for each in covariates):
        raise ValueError("its columns do not agree")
    return Design(
        covariates,
        outcome=outcome,
        groups=groups,
        labels=labels,
        constant_roles=constant_roles,
        **columns,
    )


def _transform(saved: Content) -> Transform:
    transform: Transform
    if saved["name"] == "boxcox":
        transform = BoxCox(_positive(saved["power"]), _positive(saved["unit"]))
    elif saved["name"] == "log odds":
        transform = LogOdds(_finite(saved["low"]), _finite(saved["high"]))
    elif saved["name"] == "log distance":
        side = _one_of(saved["side"], -1, 1)
        transform = LogDistance(_finite(saved["end"]), side, _positive(saved["reach"]))
    else:
        transform = {"none": Transform(), "log": Log(), "logit": Logit()}[saved["name"]]
    if "floor" in saved:
        ceiling = math.inf if saved["ceiling"] is None else _positive(saved["ceiling"])
        transform = Bounded(transform, saved["floor"] and _positive(saved["floor"]), ceiling)
    if "bounds" in saved:
        low, high = saved["bounds"]
        low = -math.inf if low is None else _finite(low)
        high = math.inf if high is None else _finite(high)
        transform = Clipped(transform, (low, high))
    return transform


def _observation(content: Content, design: Design) -> Observation:
    observation = observation_for(content["likelihood"]["name"], design)
    shape = content["likelihood"]["shape"]
    if observation.shape is not None:
        shape = _positive(shape)
    return observation.restored(shape, bool(content["few_trials"]))


def _outputs(content: Content, code: OwnCode, schema: Schema) -> Outputs:
    transform, moments = _transform(content["transform"]), content["moments"]
    observation = _observation(content, schema.design)
    prior_mean = code.argument(content["prior_mean"])
    if prior_mean is not None:
        is_function = callable(prior_mean)
        prior_mean = PriorMeanFunction(prior_mean, schema) if is_function else _finite(prior_mean)
    count, mean, squares = int(moments["count"]), _finite(moments["mean"]), moments["squares"]
    scales = content["covariate_scales"]
    sizes, centres = tuple(map(_positive, scales["sizes"])), tuple(map(_finite, scales["centres"]))
    if len(sizes) != len(schema.design.terms) or len(centres) not in (0, len(sizes)):
        raise ValueError("its covariates do not agree")
    moments, contrasts = Moments(count, mean, _finite(squares)), _contrasts(content, schema)
    return Outputs(observation, transform, prior_mean, moments, sizes, centres, contrasts)


def _contrasts(content: Content, schema: Schema) -> GroupContrasts | None:
    saved = content["contrasts"]
    if saved is None:
        return None
    sticks = _sticks(saved["sticks"])
    if len(sticks.knots) != len(schema.axes):
        raise ValueError("the knots do not match the inputs")
    return GroupContrasts(sticks, checked_array(saved["coding"], None, None))


def _sticks(saved: Content) -> Sticks:
    knots = tuple(checked_array(each, None) for each in saved["knots"])
    if any((np.diff(each) <= 0).any() for each in knots):
        raise ValueError("the knots do not rise")
    return Sticks(knots, _positive(saved["step_variance"]))


def _uncertainty(saved: Content | None, n_dims: int, n_terms: int) -> Uncertainty | None:
    if saved is None:
        return None
    axes, statistics = checked_array(saved["axes"], None, None, None), None
    if saved["pooled"] is not None:
        nodes = checked_array(saved["pooled"]["nodes"], None, n_dims)
        size = len(nodes) + n_terms + 2
        grams = checked_array(saved["pooled"]["grams"], len(axes) + 1, None, size, size)
        statistics = tuple(tuple(Statistics(nodes, gram, 0.0) for gram in step) for step in grams)
    return Uncertainty(axes, bool(saved["in_curves"]), bool(saved["in_forecasts"]), statistics)


def _statistics(saved: Content, nodes: Floats, n_terms: int) -> Statistics:
    gram = checked_array(saved["gram"], len(nodes) + n_terms + 2, len(nodes) + n_terms + 2)
    return Statistics(nodes, gram, _finite(saved["normaliser"]), _finite(saved["missed"]))


def _mean_correction(saved: Content | None, n_dims: int, n_clusters: int) -> MeanCorrection | None:
    if saved is None:
        return None
    nodes = checked_array(saved["nodes"], None, n_dims)
    roots = [checked_array(saved["roots"][k], len(nodes), None) for k in range(n_clusters)]
    return MeanCorrection(nodes, roots)


def _training_set(
    content: Content, schema: Schema, outputs: Outputs, n_clusters: int
) -> TrainingSet:
    saved, design, n_dims = content["individuals"], schema.design, len(schema.axes)
    if saved is None:
        return TrainingSet()
    known, counts = Ids(load_ids(saved["ids"]), bool(saved["comparable"])), saved["counts"]
    y = checked_array(saved["y"], None)
    if counts.dtype != np.int64 or counts.shape != known.values.shape or counts.ndim != 1:
        raise ValueError("the counts do not match the IDs")
    if not 1 <= counts.min() <= counts.max() <= LONGEST_CHAIN or counts.sum() != len(y):
        raise ValueError("the counts do not match the rows")
    groups = saved["groups"] if design.groups else None
    if groups is not None and not (
        groups.dtype == np.int64
        and groups.shape == counts.shape
        and 0 <= groups.min() <= groups.max() < len(design.groups)
    ):
        raise ValueError("the groups do not match the IDs")
    fields = [ROW_COLUMNS[role].field for role in design.row_columns]
    columns: dict[str, Any] = {field: checked_array(saved[field], len(y)) for field in fields}
    if outputs.observation.tuning.most_sweeps:
        columns["sites"] = checked_array(saved["sites"], len(y), 2)
    panel = Panel(
        known,
        checked_array(saved["x"], len(y), n_dims),
        y,
        starts_of(counts),
        counts,
        covariates=checked_array(saved["covariates"], len(y), len(design.terms))
        if design.terms
        else None,
        groups=groups,
        theta=None if saved["theta"] is None else checked_array(saved["theta"], len(known), None),
        scale=None if saved["scale"] is None else checked_array(saved["scale"], len(known)),
        memberships=checked_array(saved["memberships"], len(known), n_clusters),
        **columns,
    )
    return TrainingSet((panel,))


def _verify(model: FittedModel, content: Content) -> None:
    """Check what the arrays' own shapes cannot, and build what every forecast needs."""
    for name, values in fingerprints(model).items():
        saved = content["fingerprints"][name]
        if not np.allclose(values, saved, rtol=1e-9, atol=1e-9 * np.abs(saved).max()):
            raise DataError(
                f"the {name} passed to load is not the one that the model was saved with"
            )
    size, effect = model.space.size, model.effect
    consistent = (
        np.isfinite([model.log_likelihood, *(p.log_likelihood for p in model.posteriors)]).all()
        and model.proportions.min() >= 0
        and abs(model.proportions.sum() - 1) < 1e-9
        and len(model.statistics) == (len(model.schema.design.groups) or len(model.proportions))
        and bool(model.group_kernel) == bool(model.schema.design.groups)
        and len(model.mean_kernels) in (1, len(model.proportions))
    )
    consistent &= model.group_spreads is None or len(model.group_spreads) > 0
    if (uncertainty := model.uncertainty) is not None:
        consistent &= uncertainty.axes.shape[2] == size and uncertainty.axes.size > 0
        has_source = uncertainty.statistics is not None or bool(model.training_set.panels)
        consistent &= has_source or not uncertainty.in_curves
    for panel in model.training_set.panels:
        n_own = 0 if panel.theta is None else panel.theta.shape[1]
        consistent &= n_own == (size if effect.name == "individual" else 0)
        consistent &= (effect.name == "scale") == (
            panel.scale is not None and panel.scale.min() > 0
        )
        consistent &= (panel.groups is None) == (model.group_kernel is None)
        consistent &= panel.memberships is not None and panel.memberships.min() >= 0
    if not consistent:
        raise ValueError("its parts do not agree")
    model.schema.decode(model.scales.low[None])


def _one_of(value: Any, *allowed: Any) -> Any:
    return allowed[allowed.index(value)]


def _finite(value: Any) -> float:
    if not np.isfinite(value):
        raise ValueError(f"{value} is not finite")
    return float(value)


def _positive(value: Any) -> float:
    if not 0 < value < np.inf:
        raise ValueError(f"{value} is not positive")
    return float(value)
