"""What joins several outputs, as the content of an archive, and back.

The pooled sums are in terms of each output's weights z. Those follow the pivots of a Cholesky
factor, and where pivots tie, another processor may choose otherwise. So the file also holds the
factors S that the sums were made with, and the reader rotates the sums to its own.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._data.output_columns import LongColumns, OutputColumns, WideColumns
from .._data.ragged import Floats
from .._model.correlations import Correlations
from .._model.fitted import FittedModel
from .._model.joint import JointModel
from .saved import SavedModel, SavedOutputs
from .values import checked_array, dump_label, load_label

Content = dict[str, Any]


def dump_outputs(outputs: SavedOutputs, members: tuple[SavedModel, ...]) -> Content:
    columns = outputs.columns
    joints = [
        {
            "place": place,
            "fits": [
                _place_of(fit, member) for fit, member in zip(joint.fits, members, strict=True)
            ],
            "knots": joint.correlations.knots,
            "terms": joint.correlations.terms,
            "noise": joint.correlations.noise,
            "grams": joint.grams,
            "factors": _factors(joint),
        }
        for place, joint in outputs.joints.items()
    ]
    return {
        "names": [dump_label(name) for name in columns.names],
        "name_column": dump_label(columns.arguments["output_id_col"]),
        "joints": joints,
    }


def read_outputs(content: Content, members: tuple[SavedModel, ...]) -> SavedOutputs:
    names = tuple(map(load_label, content["names"]))
    fits = [member.fits() for member in members]
    columns: OutputColumns = WideColumns(names)
    if content["name_column"] is not None:
        output_col = fits[0][0].schema.output_col
        columns = LongColumns(names, output_col, load_label(content["name_column"]))
    if len(set(names)) != len(members) or len({own[0].schema.axes for own in fits}) != 1:
        raise ValueError("its outputs do not agree")
    joints = {}
    for saved in content["joints"]:
        chosen = tuple(own[place] for own, place in zip(fits, saved["fits"], strict=True))
        joints[int(saved["place"])] = _joint(saved, chosen)
    return SavedOutputs(columns, joints)


def _place_of(fit: FittedModel, member: SavedModel) -> int:
    """By its statistics, which a copy that is made for saving shares."""
    return [each.statistics is fit.statistics for each in member.fits()].index(True)


def _joint(content: Content, fits: tuple[FittedModel, ...]) -> JointModel:
    knots = checked_array(content["knots"], None, len(fits[0].scales.span))
    none = Correlations.none(knots, [fit.kernel for fit in fits])
    terms = checked_array(content["terms"], *none.terms.shape)
    noise = checked_array(content["noise"], *none.noise.shape)
    for matrix in (terms.reshape(len(fits) * none.n_terms, -1), noise):
        np.linalg.cholesky(matrix)  # This raises unless it is a covariance.
    model = JointModel(fits, Correlations(knots, terms, noise))
    triples = zip(content["grams"], content["factors"], _factors(model), strict=True)
    return replace(model, grams=tuple(_rotated(*triple) for triple in triples))


def _factors(model: JointModel) -> list[list[Floats]]:
    """For each group, and each run of z that can rotate: S, whose columns are its weights."""
    factors = []
    for group in range(len(model.groups)) if model.groups else [-1]:
        own = []
        for output, n_shared in enumerate(model.shared_widths.tolist()):
            posterior = model.own_posterior(output, group)
            if model.groups:
                own.append(posterior.common.moments()[:, 1:])
                own.append(posterior.moments()[:, 1 + n_shared :])
            else:
                own.append(posterior.moments()[:, 1:])
        factors.append(own)
    return factors


def _rotated(gram: Floats, saved: list[Floats], ours: list[Floats]) -> Floats:
    """Each rotation is the orthogonal matrix that takes the saved factor closest to ours."""
    from scipy.linalg import block_diag

    size = 1 + sum(factor.shape[1] for factor in saved)
    checked_array(gram, size, size)
    if all(np.array_equal(a, b) for a, b in zip(saved, ours, strict=True)):
        return gram
    rotations = []
    for old, new in zip(saved, ours, strict=True):
        left, _, right = np.linalg.svd(checked_array(old, len(new), None).T @ new, False)
        rotations.append(left @ right)
    rotation = block_diag(*rotations, 1.0)
    return rotation.T @ gram @ rotation
