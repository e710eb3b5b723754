"""scikit-learn's tools take the models."""

import pytest
from sklearn import config_context
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted
from tables import curves

import magma

TRAIN = curves(16, (6, 10))
FOLDS = {"cv": GroupKFold(2), "groups": TRAIN["ID"]}


@pytest.mark.parametrize("model", [magma.Magma("eq"), magma.MagmaClust(1, "eq")], ids=repr)
def test_cross_validation_gives_the_scores_of_evaluate(model):
    with pytest.raises(NotFittedError):
        check_is_fitted(model)
    scores = cross_val_score(model, TRAIN, **FOLDS)
    folds = FOLDS["cv"].split(TRAIN, groups=TRAIN["ID"])
    own = [-magma.evaluate(model.fit(TRAIN.iloc[a]), TRAIN.iloc[b]).nlpd for a, b in folds]
    assert scores.tolist() == own
    check_is_fitted(model)


def test_a_search_finds_the_better_kernel_under_other_column_names():
    search = GridSearchCV(magma.Magma(), {"kernel": ["constant", "eq"]}, cv=FOLDS["cv"])
    search.fit(TRAIN.rename(columns={"Input": "Age"}), groups=TRAIN["ID"], input_col="Age")
    assert (search.best_params_, search.best_estimator_.input_col_) == ({"kernel": "eq"}, "Age")


def test_a_pipeline_fits_forecasts_and_scores():
    def doubled(table):
        return table.assign(Input=2 * table["Input"])

    pipeline = make_pipeline(FunctionTransformer(doubled), magma.Magma("eq")).fit(TRAIN)
    alone = magma.Magma("eq").fit(doubled(TRAIN))
    assert (pipeline.predict(TRAIN).mean == alone.predict(doubled(TRAIN)).mean).all()
    assert pipeline.score(TRAIN) == alone.score(doubled(TRAIN))


def test_searches_and_pipelines_work_with_metadata_routing():
    table = TRAIN.rename(columns={"Input": "Age"}).assign(Site=TRAIN["ID"] % 3)
    names = {"input_col": "Age", "covariate_cols": ["Site"], "categorical_cols": ["Site"]}
    alone = magma.Magma("eq").fit(table, **names)
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), magma.Magma("eq")).fit(table, **names)
        assert pipeline.score(table) == alone.score(table)
        curves = (
            each.predict(table, given=table, include_noise=False) for each in (pipeline, alone)
        )
        assert next(curves).std.tolist() == next(curves).std.tolist()
        search = GridSearchCV(pipeline, {"magma__kernel": ["constant", "eq"]}, cv=FOLDS["cv"])
        assert search.fit(table, groups=table["ID"], **names).best_params_ == {
            "magma__kernel": "eq"
        }
        routed = cross_val_score(
            alone, table, cv=FOLDS["cv"], params={"groups": table["ID"]} | names
        )
    assert routed.tolist() == cross_val_score(alone, table, **FOLDS, params=names).tolist()


def test_outputs_apart_from_the_table_are_not_ignored():
    model = magma.Magma("eq").fit(TRAIN)
    for call in (model.fit, model.score):
        with pytest.raises(magma.DataError, match="y must be None"):
            call(TRAIN, TRAIN["Output"])
    with pytest.raises(magma.NotFittedError):
        magma.Magma().score(TRAIN)
