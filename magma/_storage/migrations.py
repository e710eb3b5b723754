"""Bringing the content of an older file up to the present format, one version at a time."""

from collections.abc import Callable
from typing import Any

from .archive import VERSION

Content = dict[str, Any]


def migrated(content: Content) -> Content:
    for version in range(content["version"], VERSION):
        content = _STEPS[version](content)
    return content


def _from_version_1(old: Content) -> Content:
    id_col, *input_cols, output_col = old["columns"]
    report, members, correction = old["report"], old["members"], old["sensitivity"]
    name, transform = old["transform"]
    return old | {
        "columns": {"ids": [id_col], "inputs": input_cols, "output": output_col, "clocks": []},
        "input_scales": old["scales"] | {"start": old["scales"]["low"]},
        "degrees_of_freedom": None,
        "design": dict.fromkeys(("group", "exposure", "censored"))
        | {"covariates": [], "groups": [], "labels": [], "constant_exposure": False},
        "likelihood": {"name": "gaussian", "shape": None},
        "covariate_scales": {"sizes": [], "centres": []},
        "group_kernel": None,
        "transform": {"name": name, **transform},
        "output_variance": old["variance"],
        "noise_variance": old["noise"],
        "proportions": old["weights"],
        "hyperparameters": "individual" if old["individual"] else "common",
        "population_covariance": old["spread"],
        "mean_correction": correction and {"nodes": correction[0], "roots": correction[1]},
        "statistics": [
            {"gram": gram, "normaliser": normaliser, "missed": missed}
            for gram, normaliser, missed in old["statistics"]
        ],
        "report": report | {"stop": "converged" if report["converged"] else "reached max_iter"},
        "individuals": members
        and members
        | dict.fromkeys(("scale", "covariates", "qualifiers", "sites", "groups"))
        | {"theta": members["theta"] if old["individual"] else None},
    }


def _from_version_2(old: Content) -> Content:
    if old["model"] == "AutoMagma":
        members = [_from_version_2(member) for member in old["members"]]
        return old | {"members": members, "effects_member": 0}
    # IDs were saved as an array unless they were text or other objects.
    ids = (old["individuals"] or {}).get("ids")
    columns: Content = {"codings": [], "numbered_ids": not isinstance(ids, list)}
    design, individuals = old["design"], old["individuals"]
    constant = ["exposure_col"] if design["constant_exposure"] else []
    columns["design"] = design | {"trials": None, "error": None, "constant": constant}
    if individuals is not None:  # One column held the exposures or the sides of censoring.
        qualifiers = individuals["qualifiers"]
        columns["individuals"] = individuals | {"exposures": qualifiers, "sides": qualifiers}
    columns["report"] = old["report"] | {"covariances": []}
    inference = dict.fromkeys(("contrasts", "group_spreads", "uncertainty"))
    return old | columns | inference | {"few_trials": True}


_STEPS: dict[int, Callable[[Content], Content]] = {1: _from_version_1, 2: _from_version_2}
