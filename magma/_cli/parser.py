"""The commands' arguments. A flag's destination is the name of the argument that it sets."""

from __future__ import annotations

import argparse
import math
import os
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from .. import __version__

_SIGNED = ("--at", "--prior-mean", "--cutoff", "--backtest", "--horizon", "--cdf", "--crossing")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see `{self.prog} --help`)")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read a command line. A mistake raises ValueError."""
    parser = _Parser(
        prog="magma", description="Forecast individuals from their own data and a population's."
    )
    parser.add_argument("--version", action="version", version=f"magma {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, (add_arguments, purpose) in _COMMANDS.items():
        add_arguments(commands.add_parser(name, help=purpose, description=purpose))
    options = parser.parse_args(_attach_negative_values(argv))
    if options.command is None:
        parser.error(f"give a command: {', '.join(_COMMANDS)}")
    if getattr(options, "source", "") is None:
        options.source = _take_back_source(options)
        if options.source is None:
            commands.choices[options.command].error("give the file to read")
    return options


def _take_back_source(options: argparse.Namespace) -> str | None:
    """A flag that takes several values also takes a file that follows them."""
    flags = ("input_col", "missing", "where", "covariate_cols", "categorical_cols", "output_col")
    lists: list[Any] = [getattr(options, flag, None) for flag in flags]
    places = [(words, place) for words in lists for place in range(len(words or ()) - 1, 0, -1)]
    files = [(words, i) for words, i in places if os.path.exists(os.path.expanduser(words[i]))]
    return next((words.pop(place) for words, place in files or places), None)


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse would take the value in ``--at -1:1:0.5`` for a flag."""
    words: list[str] = []
    for word in argv:
        flag = words[-1] if words and re.match(r"-[\d.]", word) else None
        if flag in _SIGNED or (flag == "--missing" and "," in word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _fit(parser: argparse.ArgumentParser) -> None:
    _add_source(parser, "DATA", "the table to learn from, or a folder of Parquet files")
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="MODEL", help="where to save the model")
    add("--no-data", action="store_true", help="save pooled sums, without the rows and IDs")
    _add_scheduler(parser)
    _add_reading(parser)
    _add_roles(parser)
    _add_model(parser)


def _predict(parser: argparse.ArgumentParser) -> None:
    _add_source(parser, "MODEL", "a saved model")
    add = parser.add_argument
    add(
        "--at",
        required=True,
        metavar="INPUTS",
        help="START:STOP:STEP (STOP included), a list such as 1,2,5, or a file of inputs",
    )
    add("--given", metavar="FILE", help="observations of the individuals: a file, or a folder")
    add(
        "--id",
        action="append",
        help="forecast only this individual, given or trained on; repeat it",
    )
    add("-o", "--output", metavar="FILE", help="the table to write (default: standard output)")
    add("--plot", metavar="FILE", help="draw the first few individuals (.png, .pdf, .svg)")
    add("--level", type=_PROBABILITY, default=0.95, help="of the intervals (default: 0.95)")
    add("--seconds", action="store_true", help="write seconds, although times came in as m:ss")
    add("--no-noise", action="store_true", help="forecast the curve, not new observations")
    _add_questions(parser)
    _add_threads(parser)
    _add_scheduler(parser)
    _add_reading(parser, "the model's")


def _add_questions(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("further columns of the result").add_argument
    add("--centiles", type=_centiles, metavar="LIST", help="the outputs at these, such as 3,50,97")
    add(
        "--cdf",
        metavar="VALUE",
        help="the chance of VALUE or less. Name the output column to use those in the --at file",
    )
    add(
        "--crossing",
        metavar="VALUE",
        help="the chance of having reached VALUE, at that input or an earlier one",
    )
    add("--below", action="store_true", help="with --crossing, of having come down to it")


def _show(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="MODEL", help="a saved model")


def _evaluate(parser: argparse.ArgumentParser) -> None:
    _add_source(parser, "DATA", "the table to learn from")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--folds", type=_whole(2), metavar="K", help="hold out individuals (the default, with 3)")
    add("--backtest", metavar="CUTOFFS", help="hold out all after each input, such as 14 or 12,14")
    add("--test", metavar="FILE", help="score the individuals of another table")
    add = parser.add_mutually_exclusive_group().add_argument
    add(
        "--observed",
        type=_OBSERVED,
        help="the share, or the number, of each one's first points that is given (default: 0.8)",
    )
    add("--cutoff", metavar="INPUT", help="or give each one's points up to this input")
    add = parser.add_argument
    add(
        "--horizon",
        metavar="LENGTH",
        help="with --backtest, score only this far beyond each cutoff, such as 3 or 12h",
    )
    add("--baselines", action="store_true", help="also score three simpler models")
    add("--json", action="store_true", help="print the scores as JSON")
    _add_reading(parser)
    _add_roles(parser)
    _add_model(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    def add(flag: str, name: str, kind: Callable[[str], Any], purpose: str) -> None:
        parser.add_argument(flag, dest=name, type=kind, metavar="N", help=purpose)

    parser.add_argument("-o", "--output", metavar="FILE", help="(default: standard output)")
    add("--individuals", "n_individuals", _whole(1), "(default: 20)")
    add("--points", "n_points", _whole(1), "for each individual (default: 30)")
    parser.add_argument(
        "--grid", choices=("uncommon", "common", "continuous"), help="(default: uncommon)"
    )
    add("--grid-size", "grid_size", _whole(1), "the number of inputs in the grid (default: 201)")
    _add_hyperparameters(parser)
    add("--clusters", "n_clusters", _whole(1), "(default: 1)")
    add("--separation", "separation", _AMOUNT, "keep clusters N standard deviations apart")
    add("--variance", "variance", _AMOUNT, "of the individuals' curves (default: random)")
    add("--noise-variance", "noise_variance", _AMOUNT, "(default: random)")
    _add_seed(parser)


def _demo(parser: argparse.ArgumentParser) -> None:
    default = "magma-demo.png"
    parser.add_argument(
        "-o", "--output", default=default, metavar="FILE", help=f"the picture (default: {default})"
    )
    _add_threads(parser)
    _add_seed(parser)


_COMMANDS = {
    "fit": (_fit, "learn from a table, and save the model"),
    "predict": (_predict, "forecast with a saved model"),
    "show": (_show, "describe a saved model"),
    "evaluate": (_evaluate, "score forecasts of held-out individuals, or of the future"),
    "simulate": (_simulate, "draw a data set as the paper does"),
    "demo": (_demo, "train, score and draw on simulated swimmers"),
}


def _add_source(parser: argparse.ArgumentParser, metavar: str, purpose: str) -> None:
    parser.add_argument("source", metavar=metavar, help=purpose).required = False  # see `parse`


def _add_reading(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    add = parser.add_argument_group("reading tables").add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    add(
        "--id-col",
        action="append",
        metavar="NAME",
        help=f"repeat it for several (default: {default or 'ID'})",
    )
    add(
        "--input-col",
        metavar="NAME",
        help=f"one or several (default: {default or 'Input'})",
        **several,
    )
    add(
        "--output-col",
        action="append",
        metavar="NAME",
        help=f"repeat it to model several together (default: {default or 'Output'})",
    )
    add("--output-cols", dest="output_col", metavar="NAME", help="several at once", **several)
    add("--output-id-col", metavar="NAME", help="names each row's output, if there are several")
    add("--wide", choices=("rows", "columns"), help="what each individual has, in a wide table")
    add("--missing", metavar="CODE", help="such as DQ, -99 or Weight=0", **several)
    add("--where", metavar="NAME=VALUE", help="the rows to keep; also NAME!=VALUE", **several)
    add("--encoding", metavar="NAME", help="such as cp1250; this and the rest are mostly detected")
    add("--sep", metavar="CHAR", help="the character between fields, or tab")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="how to read 03/04/2020")
    add("--sheet", help="a workbook's sheet: a name, or a number from 1")


def _add_roles(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("further columns").add_argument
    add(
        "--covariate-cols",
        "--covariate-col",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="numbers or categories with linear effects",
    )
    add(
        "--categorical-cols",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="covariates whose numbers stand for categories",
    )
    add("--group-col", metavar="NAME", help="each group gets a mean curve of its own")
    add("--exposure-col", metavar="NAME", help="for counts: what the rate is multiplied by")
    add("--censored-col", metavar="NAME", help="below or above, where the output is only a bound")
    add("--trials-col", metavar="NAME", help="for successes: how many trials each row has")
    add("--error-col", metavar="NAME", help="each output's known standard error")


def _add_scheduler(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="of a Dask cluster, for Parquet files (default: this machine)",
    )


def _add_model(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the model")
    add = group.add_argument
    add("--auto", action="store_true", help="the most accurate: a blend, with no choices to make")
    add("--kernel", help="auto (the default), a name, or such as 'matern12+periodic(period=1)'")
    add(
        "--mean-kernel",
        metavar="KERNEL",
        help="the mean process's, or auto (default: auto, but eq with a named --kernel)",
    )
    add(
        "--covariance",
        choices=("kernel", "learned"),
        help="learned suits dense curves with shapes of their own (default: kernel)",
    )
    add(
        "--likelihood",
        choices=("gaussian", "student", "bernoulli", "binomial", "poisson", "negative_binomial"),
        help="(default: gaussian)",
    )
    add(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help="the least and the greatest possible outputs; none for an open end",
    )
    add("--transform", choices=("none", "log", "boxcox", "auto"), help="(default: none)")
    add("--clusters", dest="n_clusters", type=_clusters, metavar="K|auto", help="(default: none)")
    _add_hyperparameters(group, "scale")
    add(
        "--no-shrinkage",
        dest="shrinkage",
        action="store_false",
        default=None,
        help="fit individual parameters by plain maximum likelihood",
    )
    add("--prior-mean", type=_FINITE, metavar="X", help="(default: an unknown level)")
    add("--noise-variance", type=_AMOUNT, metavar="X", help="its start (default: from the data)")
    add(
        "--no-optimize",
        dest="optimize",
        action="store_false",
        default=None,
        help="keep every given value",
    )
    add("--restarts", dest="n_restarts", type=_whole(0), metavar="N", help="extra random starts")
    add("--tol", type=_AMOUNT, metavar="X", help="the change in log-likelihood at which to stop")
    add("--max-iter", type=_whole(1), metavar="N", help="the most iterations")
    add("--max-nodes", type=_whole(2), metavar="N", help="the most nodes of the mean process")
    _add_threads(group)
    _add_seed(group)
    # So that a flag which the chosen model does not take can be refused by its name.
    parser.set_defaults(flags={each.dest: each.option_strings[0] for each in group._group_actions})


def _add_hyperparameters(parser: Any, *more: str) -> None:
    parser.add_argument(
        "--hyperparameters",
        choices=("common", "individual", *more),
        help="whether individuals share their kernel's parameters (default: common)",
    )


def _add_threads(parser: Any) -> None:
    parser.add_argument(
        "--threads", dest="n_threads", type=_whole(1), metavar="N", help="(default: all)"
    )


def _add_seed(parser: Any) -> None:
    parser.add_argument(
        "--seed", dest="random_state", type=_whole(0), default=0, metavar="N", help="(default: 0)"
    )


def _checked(
    convert: Callable[[str], Any], is_allowed: Callable[[Any], bool], rule: str
) -> Callable[[str], Any]:
    def read(text: str) -> Any:
        try:
            if is_allowed(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"must be {rule}, not {text!r}")

    return read


def _whole(least: int) -> Callable[[str], Any]:
    return _checked(int, lambda value: value >= least, f"a whole number from {least}")


def _bound(text: str) -> float | None:
    return None if text.lower() == "none" else _FINITE(text)


def _centiles(text: str) -> list[float]:
    read = _checked(float, lambda value: 0 < value < 100, "between 0 and 100, such as 3,50,97")
    return list(dict.fromkeys(map(read, text.split(","))))


def _clusters(text: str) -> Any:
    if text == "auto":
        return text
    return _checked(int, lambda value: value >= 1, "auto or a whole number from 1")(text)


_FINITE = _checked(float, math.isfinite, "a number")
_AMOUNT = _checked(float, lambda value: 0 <= value < math.inf, "a number from 0")
_PROBABILITY = _checked(float, lambda value: 0 < value < 1, "between 0 and 1, such as 0.95")
_OBSERVED = _checked(
    lambda text: int(text) if text.isdecimal() else float(text),
    lambda value: isinstance(value, int) or 0 <= value < 1,
    "a share below 1, or a number of points",
)
