"""A fitted estimator of several outputs: an estimator for each, and the models that join them."""

from __future__ import annotations

import copy
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from .._data.frames import make_frame
from .._data.given_rows import read_given
from .._data.ids import show
from .._data.levels import listed
from .._data.output_columns import DesignFor, OutputColumns, about, in_tidy_order
from .._data.panel import Panel
from .._data.ragged import Floats
from .._data.schema import Schema
from .._errors import DataError
from .._fit.correlations import fit_jointly, pooled_again
from .._model.fitted import FittedModel
from .._model.joint import JointModel
from .._model.limits import check_design, check_input_columns
from .._passes.joint import check_joint_size
from .._passes.joint_rows import training_ids
from .._passes.workers import Workers
from .._predict.effects import effects
from .._predict.joint import left_out
from .._predict.joint_draws import sample_curves
from .._predict.residuals import in_own_units
from .._storage.saved import SavedModel, SavedOutputs
from .diagnostics import warn_of_confounding
from .forecasts import Forecasts, names_column
from .joint_forecasting import places_in_use, predict_jointly, score_jointly
from .notebook import outputs_html
from .progress import Progress
from .refusals import SEVERAL, WIDE, options_in, refuse_combinations
from .summary import summarise_outputs

T = TypeVar("T")
#: An `Estimator`. That class hands its work to this module, so it cannot be imported here.
Estimator = Any
#: An output's place, a frame of some of its rows, and their means, deviations and z-scores.
Scored = tuple[int, Any, tuple[Floats, Floats, Floats]]

#: The arguments that may be a dict, with a value for each of some outputs.
BY_OUTPUT = (
    *("kernel", "mean_kernel", "group_kernel", "noise_variance", "prior_mean"),
    *("transform", "bounds", "hyperparameters"),
)


def fit_several(
    estimator: Estimator,
    data: Any,
    columns: OutputColumns,
    id_col: Any,
    input_col: Any,
    roles: dict[str, Any],
) -> SeveralOutputs:
    """Read and check everything, fit each output alone, and then learn how they go together."""
    kind, arguments = estimator._kind, estimator._arguments()
    designs = designs_for(estimator, columns, roles)
    columns, unlearned, parts = columns.learn(data, id_col, input_col, designs)
    check_input_columns(len(unlearned[0].input_cols))
    _check_keys(arguments, columns.names)
    tables: list[tuple[Schema, Panel]] = []
    for name, schema, part in zip(columns.names, unlearned, parts.outputs, strict=True):
        with about(name):
            tables.append(schema.learn(part, check=check_design))
            _refuse_binary(tables[-1][0])
            warn_of_confounding(*tables[-1])
    check_joint_size([panel for _, panel in tables])

    members = [kind(**arguments_for(name, arguments, kind)) for name in columns.names]
    with estimator._workers() as workers, Progress(estimator.progress) as progress:
        for name, member, (schema, panel) in zip(columns.names, members, tables, strict=True):
            member._must_be_gaussian = True
            with about(name):
                member._learn(schema, panel, workers, progress)
        optimize = bool(arguments.get("optimize", True))
        joints = {
            place: fit_jointly(fits, optimize, workers, progress)
            for place, fits in fits_to_join(members).items()
        }
    return SeveralOutputs(columns, tuple(members), joints)


def designs_for(estimator: Estimator, columns: OutputColumns, roles: dict[str, Any]) -> DesignFor:
    """Each output's design, unless its options must be refused."""
    kind, arguments = estimator._kind, estimator._arguments()
    used = {role: name for role, name in roles.items() if name is not None}
    shape = {SEVERAL: SEVERAL} | ({WIDE: WIDE} if len(columns.value_cols) > 1 else {})

    def design_for(name: Hashable | None) -> Any:
        own = arguments_for(name, arguments, kind)
        refuse_combinations(options_in(kind.__name__, own, used) | shape)
        return kind(**own)._design(**roles)

    return design_for


def restore_several(members: list[Estimator], saved: SavedOutputs) -> Estimator:
    """An argument that differs among the outputs' own estimators was a dict."""
    expected = fits_to_join(members)
    if expected.keys() != saved.joints.keys() or any(
        ours is not theirs
        for place, fits in expected.items()
        for ours, theirs in zip(fits, saved.joints[place].fits, strict=True)
    ):
        raise ValueError("its joint models are not those of its members")
    estimator = members[0]._kind(**members[0].get_params())
    for name in estimator.get_params().keys() & BY_OUTPUT:
        values = [getattr(member, name) for member in members]
        if values.count(values[0]) < len(values):
            estimator.set_params(**{name: dict(zip(saved.columns.names, values, strict=True))})
    estimator._several = SeveralOutputs(saved.columns, tuple(members), saved.joints)
    return estimator


def arguments_for(output: Hashable | None, arguments: dict[str, Any], kind: type) -> dict[str, Any]:
    """One output's. Where a dict has no value for it, it gets the default."""
    defaults = kind().get_params()
    return {
        name: value.get(output, defaults[name]) if _is_by_output(name, value) else value
        for name, value in arguments.items()
    }


def _is_by_output(name: str, value: Any) -> bool:
    return name in BY_OUTPUT and isinstance(value, Mapping)


def _check_keys(arguments: dict[str, Any], outputs: tuple[Hashable, ...]) -> None:
    for name, value in arguments.items():
        for key in value if _is_by_output(name, value) else ():
            if key not in outputs:
                raise DataError(
                    f"{name} has a value for {show(key)}, but the outputs are {listed(outputs)}"
                )


def _refuse_binary(schema: Schema) -> None:
    if schema.design.is_binary:
        raise DataError(
            "it is binary, so AutoMagma would give it likelihood='bernoulli', but several outputs "
            "must be Gaussian. Fit it alone, make it a covariate, or use Magma, which takes 0 and "
            "1 as measurements"
        )


def fits_to_join(members: list[Estimator]) -> dict[int, tuple[FittedModel, ...]]:
    """For each place among a blend's members that some output uses, the fits to be joined. An
    output that has no use for its own fit in that place lends its best one."""
    used = [
        {member._described_place, *(k for k, (weight, _) in enumerate(member._models) if weight)}
        for member in members
    ]
    best = [max(member._models, key=lambda pair: pair[0])[1] for member in members]
    return {
        place: tuple(
            member._models[place][1] if place in own else fallback
            for member, own, fallback in zip(members, used, best, strict=True)
        )
        for place in sorted(set().union(*used))
    }


@dataclass(frozen=True, eq=False)
class SeveralOutputs:
    """The methods with an `estimator` stand in for that estimator's of the same name."""

    columns: OutputColumns
    members: tuple[Estimator, ...]  # each fitted to one output alone
    joints: dict[int, JointModel]  # as `fits_to_join` lists them

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def schemas(self) -> list[Schema]:
        return [member._schema for member in self.members]

    @cached_property
    def main(self) -> JointModel:
        """The joint model with the most weight, which is the one that is described."""

        def weight(place: int) -> float:
            return sum(m._models[place][0] for m in self.members if place < len(m._models))

        return self.joints[max(self.joints, key=weight)]

    @cached_property
    def views(self) -> list[Estimator]:
        """For reports: each output's estimator, with the joint models' mean curves and effects."""
        views = [copy.copy(member) for member in self.members]
        for output, view in enumerate(views):
            view._weights_and_fits = models = list(view._models)
            for place, joint in self.joints.items():
                if place < len(models) and models[place][1] is joint.fits[output]:
                    models[place] = models[place][0], joint.marginals[output]
        return views

    def each(self, answer: Callable[[Estimator], T]) -> dict[Hashable, T]:
        answers = {}
        for name, view in zip(self.columns.names, self.views, strict=True):
            with about(name):
                answers[name] = answer(view)
        return answers

    def predict(
        self, estimator: Estimator, at: Any, given: Any = None, *, include_noise: bool = True
    ) -> Forecasts:
        with estimator._workers() as workers:
            return predict_jointly(
                self.columns, self.members, self.joints, at, given, bool(include_noise), workers
            )

    def mean_process(self, estimator: Estimator, inputs: Any, group: Any = None) -> Forecasts:
        curves = self.each(lambda view: view.mean_process(inputs, group))
        return Forecasts(curves, self.columns, sample_curves)

    def correlations(self, at: Any) -> Any:
        schema, names = self.schemas[0], list(self.columns.names)
        x = self._typical_inputs(1) if at is None else schema.targets(at).x
        matrices = self.main.curve_correlations(x).reshape(-1, len(names))
        columns = schema.decode(x.repeat(len(names), axis=0))
        columns[self.columns.label_col] = np.tile(names_column(names, 1), len(x))
        for name, values in zip(names, matrices.T, strict=True):
            columns[f"with_{name}" if name in columns else name] = values
        return make_frame(columns, schema.backend)

    def _typical_inputs(self, count: int) -> Any:
        """(count, d): spread evenly within the training inputs."""
        starts = np.array([fit.scales.start for fit in self.main.fits])
        ends = np.array(
            [np.minimum(f.scales.start + f.scales.span, f.scales.high) for f in self.main.fits]
        )
        low, high = np.median(starts, axis=0), np.median(ends, axis=0)
        return low + (np.arange(count)[:, None] + 0.5) / count * (high - low)

    def update(self, estimator: Estimator, data: Any) -> Estimator:
        self._require_rows("be updated")
        parts = self.columns.parts(data, self.schemas)
        if parts.measured.is_empty():
            raise DataError("the table is empty: it has no value of any output")
        members = [copy.copy(member) for member in self.members]
        for name, member, part in zip(self.columns.names, members, parts.outputs, strict=True):
            if not part.is_empty():
                with about(name):
                    member.n_threads = estimator.n_threads
                    member.update(part)
        with estimator._workers() as workers:
            joints = {
                place: pooled_again(fits, self.joints[place].correlations, workers)
                for place, fits in fits_to_join(members).items()
            }
        estimator._several = replace(self, members=tuple(members), joints=joints)
        return estimator

    def residuals(self, estimator: Estimator, data: Any = None) -> Any:
        frames = []
        with estimator._workers() as workers:
            scored = self._left_out(workers) if data is None else self._scored(data, workers)
            for output, rows, results in scored:
                long = self.columns.as_long(rows, self.columns.names[output], self.schemas[output])
                frames.append(estimator._with_scores(long, results))
        return in_tidy_order(frames, self.schemas[0])

    def _left_out(self, workers: Workers) -> Iterator[Scored]:
        self._require_rows("give their residuals")
        found = {place: left_out(joint, workers) for place, joint in self.joints.items()}
        for output, member in enumerate(self.members):
            own = [found[place][output] for place in places_in_use(member)]
            yield output, member.training_data(), in_own_units(member._in_use(), own)

    def _scored(self, data: Any, workers: Workers) -> Iterator[Scored]:
        parts = self.columns.parts(data, self.schemas, is_given=True)
        if parts.measured.is_empty():
            raise DataError("the table is empty: it has no value of any output")
        panels: list[Panel | None] = [None] * len(self.members)
        frames = {}
        for output, (name, part) in enumerate(zip(self.columns.names, parts.outputs, strict=True)):
            if not part.is_empty():
                with about(name):
                    panels[output], frames[output] = read_given(self.schemas[output], part)
        for output, rows in frames.items():
            member = self.members[output]
            joints = [self.joints[place] for place in places_in_use(member)]
            yield output, rows, score_jointly(member._in_use(), joints, output, panels, workers)

    def training_data(self, estimator: Estimator) -> Any:
        frames = [member.training_data() for member in self.members]
        return None if frames[0] is None else self.columns.joined(frames, self.schemas[0])

    def _require_rows(self, purpose: str) -> None:
        if not self.main.fits[0].training_set.panels:
            raise DataError(
                f"a model of several outputs needs its training rows to {purpose}, and this one "
                "was saved with include_data=False"
            )

    def _saved(self, estimator: Estimator) -> SavedModel:
        members = tuple(member._saved() for member in self.members)
        outputs = SavedOutputs(self.columns, self.joints)
        return SavedModel(estimator._kind.__name__, {}, None, members, outputs=outputs)

    def _summary(self, estimator: Estimator) -> str:
        sections = self.each(lambda view: view._summary())
        return summarise_outputs(
            estimator._kind.__name__, self.main, self._typical_inputs(3), sections
        )

    def _repr_html_(self, estimator: Estimator) -> str:
        return outputs_html(repr(estimator), self.correlations(None), estimator.summary())

    def output_col_(self, estimator: Estimator) -> Any:
        return self.columns.arguments["output_col"]

    def input_range_(self, estimator: Estimator) -> Any:
        low = np.min([fit.scales.low for fit in self.main.fits], axis=0)
        high = np.max([fit.scales.high for fit in self.main.fits], axis=0)
        return self.schemas[0].decode_array(np.stack([low, high]))

    def effects_(self, estimator: Estimator) -> Any:
        """One table. An output whose scale has no ratios has none in those columns."""
        tables = [effects(view._described) for view in self.views]
        counts = [len(table["term"]) for table in tables]
        columns = {self.columns.label_col: names_column(list(self.columns.names), counts)}
        for name in max(tables, key=len):
            parts = (t.get(name, np.full(n, np.nan)) for t, n in zip(tables, counts, strict=True))
            columns[name] = np.concatenate(list(parts))
        return make_frame(columns, self.schemas[0].backend)

    def groups_(self, estimator: Estimator) -> list[Any]:
        return list(self.main.groups)

    def likelihood_(self, estimator: Estimator) -> str:
        return str(self.members[0].likelihood_)

    def ids_(self, estimator: Estimator) -> Any:
        self.members[0]._everyone()  # This says so if the IDs were not saved.
        return training_ids(self.main.fits).values.copy()

    def log_likelihood_(self, estimator: Estimator) -> float:
        return self.main.log_likelihood

    def converged_(self, estimator: Estimator) -> bool:
        return all(member.converged_ for member in self.members)
