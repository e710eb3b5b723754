"""What `Magma` and `AutoMagma` share: the common mean curve, and the groups' own."""

from __future__ import annotations

from typing import Any

from .._model.fitted import FittedModel
from .._model.scales import InputScales
from .._passes.bounds import looks_like_percentages
from .by_output import for_each_output, jointly
from .diagnostics import warn_of_percentages
from .estimator import Estimator
from .forecast import Forecast
from .forecasting import Models, difference, mean_process
from .principal_components import PrincipalComponents, principal_components


class MeanCurves(Estimator):
    _scales_looked_at: InputScales | None = None  # They are new with each fit, and not each update.
    _may_pass_100 = False

    @jointly
    def mean_process(self, inputs: Any, group: Any = None) -> Forecast:
        """The mean curve of all the individuals, or of one group, with its uncertainty.

        Under a transform or a link it is the typical curve, and not the individuals' average.

        Parameters
        ----------
        inputs : array or table
            Where to evaluate it. A covariate that is not a column here takes its average over the
            training rows, and an exposure or a number of trials is 1.
        group : optional
            A value of `group_col`, which may also be a column of `inputs`. One that was never seen
            gets the common curve with a wider interval, and a warning.

        Returns
        -------
        Forecast
            One row for each input, with no IDs and no noise. With several outputs, `Forecasts`.

        References
        ----------
        Leroy, Latouche, Guedj and Gey, Machine Learning 111 (2022): Proposition 4.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> magma.Magma("eq").fit(table).mean_process([0, 5, 10]).std.shape
        (3,)
        """
        with self._workers():
            return mean_process(self._for_curves(), inputs, 0, group)

    @for_each_output
    def difference(self, inputs: Any, a: Any, b: Any, *, average: bool = False) -> Forecast:
        """The curve of the group `a`, less that of the group `b`.

        It is in the outputs' units: for binary outputs, a difference of probabilities. Under a
        transform or a link it is a Gaussian approximation. Its intervals hold for one input at a
        time, unless they are asked to be simultaneous.

        Parameters
        ----------
        inputs : array or table
            Where to compare the groups. A table may give covariates, as in `mean_process`.
        a, b
            The two groups, as values of `group_col`.
        average : bool, default False
            Under a transform or a link, the default compares two typical individuals: those whose
            own departure from the group's curve is zero. True compares the groups' average outputs,
            as a comparison of raw means or proportions does. It averages over the individuals, and
            over the training rows' values of any covariate that `inputs` lacks.

        Returns
        -------
        Forecast
            With several outputs, a dict of each one's.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(20, 8).data
        >>> table["Arm"] = table["ID"] % 2
        >>> table["Output"] += 30 * table["Arm"]
        >>> model = magma.Magma("eq").fit(table, group_col="Arm")
        >>> lower, upper = model.difference([5], 1, 0).interval()
        >>> bool(0 < lower[0] < 30 < upper[0])
        True
        """
        with self._workers():
            return difference(self._for_curves(), inputs, a, b, bool(average))

    @for_each_output
    def principal_components(self, at: Any, n: int = 3) -> PrincipalComponents:
        """The main shapes by which individuals differ from their mean curve.

        They are the eigenvectors of the fitted covariance at these inputs, whether that is a
        kernel's or was learned. For `AutoMagma`, it is that of the member that gives `effects_`.

        Parameters
        ----------
        at : array or table
            The inputs. Each counts alike, so an even grid suits most purposes.
        n : int, default 3
            How many components to return.

        Returns
        -------
        PrincipalComponents
            With `shapes`, their `shares` of the variance, and each individual's `scores`.

        References
        ----------
        Yao, Müller and Wang, Journal of the American Statistical Association 100 (2005), for scores
        by conditional expectation.

        Examples
        --------
        >>> import magma
        >>> model = magma.Magma("eq").fit(magma.simulate(10, 8).data)
        >>> model.principal_components(range(11)).shares.shape
        (3,)
        """
        with self._workers() as workers:
            return principal_components(self._described, at, n, workers)

    def correlations(self, at: Any = None) -> Any:
        """How the curves of several outputs go together.

        These are the correlations among an individual's departures from the mean curves, at the
        same inputs. They are on the modelled scales, and leave out the noise.

        Parameters
        ----------
        at : array or table, optional
            The inputs. By default, the middle of the training inputs.

        Returns
        -------
        table
            One correlation matrix below another. Each row has its inputs, its output, and a column
            for each output. For an `AutoMagma` they are those of the members with the most weight.

        Examples
        --------
        >>> import magma
        >>> table = magma.simulate(10, 8).data
        >>> table["Other"] = magma.simulate(10, 8, random_state=1).data["Output"]
        >>> model = magma.Magma("eq").fit(table, output_col=["Output", "Other"])
        >>> list(model.correlations([2, 8]))
        ['Input', 'output', 'Output', 'Other']
        """
        if self._several is None:
            raise ValueError(
                f"this model has the one output {self.output_col_!r}: fit it with a list as "
                "output_col, or with output_id_col"
            )
        with self._workers():
            return self._several.correlations(at)

    def _checked(self, forecast: Forecast) -> Forecast:
        # Each fit is looked at once, and warns once.
        model = self._fitted
        if self._scales_looked_at is not model.scales:
            self._scales_looked_at = model.scales
            self._may_pass_100 = _has_unbounded_percentages(model)
        if self._may_pass_100:
            self._may_pass_100 = not warn_of_percentages(forecast.mean)
        return forecast

    def _for_curves(self) -> Models:
        """The fits of a blend whose mean curves are reported. If covariates or groups are found to
        multiply the outputs, the members in which they add have the wrong curves."""
        design, described = self._schema.design, self._described
        if (design.terms or design.groups) and not described.outputs.transform.is_identity:
            return [(1.0, described)]
        return self._in_use()


def _has_unbounded_percentages(model: FittedModel) -> bool:
    if model.noise is None or model.outputs.transform.limits is not None:
        return False
    panels = model.training_set.panels
    return bool(panels) and looks_like_percentages(panels[0])
