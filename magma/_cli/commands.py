"""One function for each command. Each checks what it can before it starts on slow work."""

from __future__ import annotations

import inspect
import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import magma

from .._data.frames import Frame
from .._data.ids import encode
from .._data.ids import show as show_id
from .._data.unmatched import suggest
from .._errors import collecting
from .._io.coding import NO_CODING
from ..kernels import parse_kernel
from . import console, folders, outputs, picture, questions, scores, swimmers, tables
from .tables import Columns
from .targets import kind_of, parse_targets


def fit(options: Namespace) -> None:
    outputs.check_destination(options.output, options.source)
    model, columns = _new_model(options), Columns.to_fit(options)
    if folders.are_used(options, options.source):
        folders.fit(model, columns, options)
    else:
        table, columns = tables.read_training(options.source, columns, options)
        model.fit(table, **columns.arguments)
    model.save(options.output, include_data=not options.no_data)
    console.say(model.summary())


def show(options: Namespace) -> None:
    console.say(magma.load(options.source).summary())


def predict(options: Namespace) -> None:
    sources = (options.source, options.given, options.at)
    questions.check(options)
    in_folders = folders.are_used(options, options.given, options.at)
    if in_folders and folders.is_destination(options.output):
        folders.check_destination(options.output)
    else:
        outputs.check_table_destination(options.output, *sources)
    if options.plot is not None:
        outputs.check_destination(options.plot, *sources, options.output)
        picture.check_picture(options.plot)
    model = magma.load(options.source).set_params(n_threads=options.n_threads)
    own = Columns.of(model)
    theirs = own.in_files(options)
    if len(theirs.input_col) != len(own.input_col):
        raise ValueError(f"--input-col needs a name for each of the model's {list(own.input_col)}")
    if len(theirs.id_cols) != len(own.id_cols):
        raise ValueError(f"--id-col needs a name for each of the model's {own.id_cols}")
    if len(theirs.names) != len(own.names) or len(theirs.value_cols) != len(own.value_cols):
        taken = own.names[len(own.id_cols) + len(own.input_col) :]
        raise ValueError(f"--output-col and --output-id-col must match the model's {taken}")
    if own.outputs is not None:
        questions.check_for_several(options, in_folders)
    if options.plot is not None and len(own.input_col) > 2:
        raise ValueError(f"--plot draws one or two inputs, not {list(own.input_col)}")

    if in_folders:
        is_table = folders.is_parquet(options.at)
        inputs = None if is_table else theirs.rename(_read_targets(options, model, theirs), own)
        return folders.predict(model, inputs, theirs, options)

    given = None
    if options.given is not None:
        given = theirs.rename(tables.read(options.given, theirs, options, needs_ids=False), own)
    at = theirs.rename(_read_targets(options, model, theirs), own)
    if options.id:
        at = _for_individuals(at, list(map(tables.as_typed, options.id)), model, given)
    measured = at.pop(own.output_col) if own.value_cols[0] in at else None
    forecast = model.predict(at, given, include_noise=not options.no_noise)
    table = own.rename(forecast.to_frame(options.level), theirs)
    questions.add_columns(table, forecast, options, measured)
    if not options.seconds:
        table = outputs.with_clocks(table, options.output)

    if options.plot is not None:
        content = picture.draw(
            options.plot, forecast, given=given, model=model, level=options.level
        )
        with picture.saving(options.plot, content):
            if outputs.is_file(options.output):  # two files are replaced together, or not at all
                outputs.write(table, options.output)
                return None
    return outputs.write(table, options.output)


def evaluate(options: Namespace) -> None:
    model, columns = _new_model(options), Columns.to_fit(options)
    if options.backtest is not None and (options.observed, options.cutoff) != (None, None):
        raise ValueError("--backtest makes its own cuts, so it takes no --observed or --cutoff")
    if options.horizon is not None and options.backtest is None:
        raise ValueError("--horizon needs --backtest")
    if options.baselines and (options.censored_col or options.exposure_col or options.trials_col):
        raise ValueError(
            "--baselines cannot be combined with --censored-col, --exposure-col or --trials-col"
        )
    if options.baselines and columns.outputs is not None:
        raise ValueError("--baselines cannot be combined with several outputs")
    task = _task(options, *tables.read_training(options.source, columns, options))
    if columns.outputs is not None:
        print(scores.by_output(task(model), options.json))
        return
    results = scores.compare(model, task, options.baselines)
    print(scores.as_json(results) if options.json else scores.as_text(results))


def simulate(options: Namespace) -> None:
    outputs.check_table_destination(options.output)
    outputs.write(magma.simulate(**_arguments_of(magma.simulate, options)).data, options.output)


def demo(options: Namespace) -> None:
    outputs.check_destination(options.output)
    missing = None
    try:
        picture.check_picture(options.output)
    except ImportError as error:
        missing = str(error)

    n_train, n_test, observed, columns = 200, 200, 0.4, swimmers.COLUMNS
    data = swimmers.simulate_swimmers(n_train + n_test, options.random_state)
    ids = data[columns.id_col]
    task = scores.on_test(data[ids > n_test], data[ids <= n_test], columns, observed=observed)
    print(
        f"Simulated swimmers: 100 m times at ages 10 to 20. Training on {n_train}, then "
        f"forecasting\n{n_test} others from the first {observed:.0%} of their results.\n"
    )
    model = magma.Magma(n_threads=options.n_threads)
    results = scores.compare(model, task, with_baselines=True)
    print(scores.as_text(results))
    print("\nSwimmers differ widely when young, and settle with age. Only Magma learns that.")
    if missing:
        console.report("no picture", missing)
        return

    shown = data[ids <= picture.MOST_PANELS]
    held_out = magma.evaluate(model, shown, observed=observed).held_out
    given = shown.groupby(columns.id_col).head(results[0].evaluation.table["n_observed"].iloc[0])
    forecast = model.predict(np.linspace(*swimmers.AGES, 201), given)
    layers = {"given": given, "held_out": held_out, "model": model}
    content = picture.draw(options.output, forecast, "Simulated swimmers", **layers)
    with picture.saving(options.output, content):
        pass
    print(f"\nThe forecasts of {picture.MOST_PANELS} of them are drawn in {options.output}")


def _arguments_of(function: Callable[..., Any], options: Namespace) -> dict[str, Any]:
    """The flags that were given, so that the defaults are the library's."""
    names = inspect.signature(function).parameters
    return {name: v for name, v in vars(options).items() if name in names and v is not None}


def _new_model(options: Namespace) -> Any:
    kind: Any = magma.Magma if options.n_clusters is None else magma.MagmaClust
    if options.auto:
        taken = _arguments_of(magma.AutoMagma, options)
        if refused := [options.flags[name] for name in _arguments_of(kind, options).keys() - taken]:
            raise ValueError(f"--auto makes every choice, so it takes no {min(refused)}")
        return magma.AutoMagma(**taken)
    if options.n_clusters is not None and options.likelihood not in (None, "gaussian"):
        raise ValueError(f"--clusters cannot be combined with --likelihood {options.likelihood}")
    if options.n_clusters is not None and options.bounds is not None:
        raise ValueError("--clusters cannot be combined with --bounds")
    if options.n_clusters is not None and options.covariance == "learned":
        raise ValueError("--clusters cannot be combined with --covariance learned")
    for text in (options.kernel, options.mean_kernel):
        if text is not None and text.strip().lower() != "auto":
            parse_kernel(text)  # a typing mistake is reported before a large file is read
    if options.shrinkage is False and options.hyperparameters != "individual":
        raise ValueError("--no-shrinkage needs --hyperparameters individual")
    return kind(**_arguments_of(kind, options))


def _task(options: Namespace, data: pd.DataFrame, columns: Columns) -> scores.Task:
    def inputs(flag: str, text: str) -> list[Any]:
        name = columns.input_col[0]
        kind = kind_of(data[name].dropna()[:1])
        coding = Frame(data).marked_codings([name]).get(name, NO_CODING)
        return parse_targets(text, kind, options.date_order, flag, coding).tolist()

    if options.backtest is not None:
        cutoffs = inputs("--backtest", options.backtest)
        return scores.in_splits(
            magma.backtest, data, columns, cutoffs=cutoffs, horizon=options.horizon
        )
    settings = {} if options.observed is None else {"observed": options.observed}
    if options.cutoff is not None:
        settings["cutoff"], *others = inputs("--cutoff", options.cutoff)
        if others:
            raise ValueError(f"--cutoff takes one input, not {options.cutoff!r}")
    if options.test is not None:
        test = tables.read(options.test, _trained_on(data, columns), options)
        return scores.on_test(data, test, columns, **settings)
    settings |= {} if options.folds is None else {"folds": options.folds}
    return scores.in_splits(magma.cross_validate, data, columns, **settings)


def _trained_on(data: pd.DataFrame, columns: Columns) -> Columns:
    """With what a fit to this table will know of them."""
    with collecting():  # The fit will give these warnings.
        if columns.outputs is None:
            return columns._replace(fitted=(columns.schema.learn(data)[0],))
        outputs, schemas, parts = columns.outputs.learn(
            data, columns.id_col, columns.input_col, lambda _: columns.design
        )
        fitted = tuple(s.learn(part)[0] for s, part in zip(schemas, parts.outputs, strict=True))
    return columns._replace(fitted=fitted, output_names=outputs.names)


def _read_targets(options: Namespace, model: Any, columns: Columns) -> pd.DataFrame:
    """With their outputs, if --cdf asks where those lie."""
    has_outputs = options.cdf is not None and tables.as_typed(options.cdf) == columns.output_col
    if os.path.exists(os.path.expanduser(options.at)):
        return tables.read_inputs(options.at, columns, options, has_outputs)
    if has_outputs:
        raise ValueError(f"--cdf {options.cdf} needs a file for --at, with that column")
    if len(columns.input_col) > 1:
        raise ValueError(
            f"--at {options.at!r} is not a file, and a model with several inputs needs one, with "
            f"the columns {list(columns.input_col)}"
        )
    coding = columns.schema.codings.get(columns.input_col[0], NO_CODING)
    kind = kind_of(model.input_range_)
    inputs = parse_targets(options.at, kind, options.date_order, coding=coding)
    return inputs.to_frame(columns.input_col[0])


def _for_individuals(
    at: pd.DataFrame, ids: list[str], model: Any, given: pd.DataFrame | None
) -> pd.DataFrame:
    names = Columns.of(model).id_cols
    if any(name in at for name in names):
        raise ValueError("--id cannot be used when the --at file has its own IDs")
    parts = [text.split(",", len(names) - 1) for text in dict.fromkeys(ids)]
    if any(len(each) < len(names) for each in parts):
        raise ValueError(f"--id needs a value for each of {names}, with commas between them")
    chosen = pd.DataFrame(parts, columns=names)
    known = [encode(model.ids_)[0]] if hasattr(model, "ids_") else []
    if given is not None and not all(name in given for name in names):
        return chosen.merge(at, how="cross")  # The rows in --given are then this individual's.
    if given is not None:
        known.append(Frame(given).ids(model.id_col_)[0])
    missed = Frame(chosen).ids(model.id_col_)[0].values
    for individuals in known:
        missed = missed[individuals.find(missed) < 0]
    if len(missed):
        raise ValueError(
            f"--id {show_id(missed[0])} is in neither --given nor the model's saved data"
            + suggest(missed[0], known)
        )
    return chosen.merge(at, how="cross")
