"""The pooled estimator, with scikit-learn's conventions."""

import secrets
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from .cells.detection import detect_schema, with_rules
from .cells.frames import complete
from .cells.parsing import locate_in, parse
from .choice.candidates import check_size
from .errors import ConvergenceWarning, ImputationWarning, InputError
from .findings.compared import find
from .findings.merging import by_column
from .methods.svd.fit import SvdFit
from .moved import register_old_names, upgraded
from .randomness import local_stream
from .records import validating
from .schema import Cells, Floats
from .site.learning import learn, sample_posterior
from .study import Settings
from .summary import run_in_the_clear

register_old_names()

_LOCATE = locate_in("the table")


# scikit-learn's wrapper names output columns by position, which would mislabel a reordered frame.
class MultilevelImputer(TransformerMixin, BaseEstimator, auto_wrap_output_keys=None):  # type: ignore[misc, call-arg]
    """Impute a table whose rows come in groups. All rows are in one place, in the clear.

    Numeric dtypes are numbers and other dtypes are categories. Dates, ids and free text pass through.

    Parameters
    ----------
    group : the column that names each row's group; None for a single group.
    method : "svd", "gaussian", "forest", or "auto" to choose among them.
    solver : "power" or "gram".
    n_between, n_within : the numbers of components of "svd", or "auto".
    scale : whether "svd" gives numeric columns equal weight.
    regularize : whether "svd" shrinks components by the noise.
    tol : stop once the mean squared change of the scaled table is below this.
    max_iter : stop with a ConvergenceWarning after this many iterations.
    raw : leave imputed numbers unrounded and unclipped.
    random_state : seeds the solver, cross-validation and draws. None makes draws unrepeatable.
    only_if : the rows to which a column applies, as in {"births": {"sex": ["F"]}}.
    no_fill : columns that predict, and are never filled.
    bounds : as in {"age": (18, None)}. Without them, fills keep to the observed range.
    derived : columns that follow from a formula, as in {"bmi": "weight / (height / 100)^2"}.

    Attributes
    ----------
    n_iter_, converged_, n_features_in_, feature_names_in_
    findings_ : likely mistakes in the table, each a dict of column, kind and message.
    method_, n_between_, n_within_ : what was fitted.
    memberships_ : frame (rows, levels). The training rows' degree of membership in each level.
    between_loadings_, within_loadings_ : frames (encoded columns, components). Like the next two
        pairs, for "svd" only.
    between_scores_, within_scores_ : frames (groups, components) and (rows, components).
    between_explained_variance_ratio_, within_explained_variance_ratio_ : arrays (components,).
    """

    def __init__(
        self,
        group: Hashable | None = None,
        *,
        method: str = "svd",
        solver: str = "power",
        n_between: int | str = 2,
        n_within: int | str = 2,
        scale: bool = True,
        regularize: bool = True,
        tol: float = 1e-8,
        max_iter: int = 1000,
        raw: bool = False,
        random_state: int | None = 0,
        only_if: Mapping[Any, Any] | None = None,
        no_fill: Iterable[Hashable] | None = None,
        bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
        derived: Mapping[Any, str] | None = None,
    ) -> None:
        self.group = group
        self.method = method
        self.solver = solver
        self.n_between = n_between
        self.n_within = n_within
        self.scale = scale
        self.regularize = regularize
        self.tol = tol
        self.max_iter = max_iter
        self.raw = raw
        self.random_state = random_state
        self.only_if = only_if
        self.no_fill = no_fill
        self.bounds = bounds
        self.derived = derived

    def fit(self, X: Any, y: Any = None) -> Self:
        self._fit(_as_frame(X))
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """The table with its gaps filled: a frame for a frame, else an array."""
        return self._like(X, self._fit(_as_frame(X)))

    def transform(self, X: Any) -> Any:
        """Fill new rows from the fitted model. An unseen level is kept, and ignored."""
        cells = self._parse(X)
        return self._like(X, self._model.impute(cells))

    def draw(self, X: Any, m: int = 20) -> list[Any]:
        """`m` completed tables for Rubin's rules, from the gaussian model of the training rows."""
        cells, model = self._parse(X), self._model
        if not isinstance(m, int | np.integer) or m < 1:
            raise InputError(f"m is {m!r}. Ask for at least one draw.")
        if model.fit is None:
            return [self.transform(X) for _ in range(m)]
        check_size(model.encoding, Settings(method="gaussian"))
        random = local_stream(
            "draws", secrets.token_hex() if self.random_state is None else int(self.random_state)
        )
        (fits,) = run_in_the_clear([sample_posterior(model, self._cells, m, random)])
        return [self._like(X, values) for values in model.draw(cells, fits, random)]

    def _fit(self, frame: pd.DataFrame) -> list[Floats]:
        options = self.get_params()
        group, options["seed"] = options.pop("group"), options.pop("random_state")
        rules = {name: options.pop(name) for name in ("only_if", "no_fill", "bounds", "derived")}
        with validating("MultilevelImputer"):
            settings = Settings(**{name.removeprefix("n_"): value for name, value in options.items()})
        schema, _ = detect_schema(
            [(frame, _LOCATE)], group=None if group is None else str(group), by_dtype=True
        )
        schema = with_rules(schema, **rules)
        # `cells` views the columns. From pandas 3 on, a shallow copy keeps the user's later edits out.
        frame = frame.copy(deep=int(pd.__version__.partition(".")[0]) < 3)
        cells = parse(frame, schema, _LOCATE)
        (learned,) = run_in_the_clear([learn(cells, schema, settings, min_count=0)])
        findings = find(cells, learned.census.encoding, survey=learned.survey)
        self.findings_ = by_column(findings)
        for notice in [*(f"{each.column!r}: {each.message}" for each in findings), *learned.notices]:
            warnings.warn(notice, ImputationWarning, stacklevel=3)
        if not learned.converged:
            message = f"No convergence in {self.max_iter} iterations. Raise max_iter or use fewer components."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

        self._cells, self._rows, self._model = cells, frame, learned.model
        candidate = learned.choice.candidate
        self.method_, self.n_between_, self.n_within_ = candidate.method, candidate.between, candidate.within
        self.n_iter_, self.converged_ = len(learned.changes), learned.converged
        self.n_features_in_, self.feature_names_in_ = frame.shape[1], frame.columns.to_numpy(dtype=object)
        return learned.values

    def _frame(self, X: Any) -> pd.DataFrame:
        """An array's columns are those of the fit, in order."""
        check_is_fitted(self)
        frame = _as_frame(X)
        if _has_names(X):
            return frame
        if frame.shape[1] != self.n_features_in_:
            raise InputError(
                f"X has {frame.shape[1]} features, but MultilevelImputer is expecting "
                f"{self.n_features_in_} features as input. Give every column, or a DataFrame with names."
            )
        return frame.set_axis(self._rows.columns, axis=1)

    def _parse(self, X: Any) -> Cells:
        return parse(self._frame(X), self._model.encoding.table, _LOCATE, unseen="gap")

    def _like(self, X: Any, values: list[Floats]) -> Any:
        completed = complete(self._frame(X), self._model.encoding.table, values)
        output = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        return completed if _has_names(X) or output == "pandas" else completed.to_numpy()

    def _encoded(self) -> Floats:
        """(encoded columns, rows): the completed training table, standardised."""
        table = self._model.encoding.encode(self._cells)
        table.write(self._model.fit.fill(table) if self._model.fit else [])
        return table.matrix[:, np.argsort(table.places(np.arange(len(table))))]

    @property
    def _svd(self) -> SvdFit:
        if not isinstance(self._model.fit, SvdFit):
            raise AttributeError("Only the svd method has components.")
        return self._model.fit

    @property
    def _group_means(self) -> Floats:
        return np.array([self._svd.groups[label] for label in self._cells.labels])

    @property
    def memberships_(self) -> pd.DataFrame:
        encoding = self._model.encoding
        units = pd.DataFrame(
            self._encoded().T * encoding.scale + encoding.centre, self._rows.index, encoding.labels
        )
        return units.loc[:, ~encoding.numeric]

    @property
    def between_loadings_(self) -> pd.DataFrame:
        return pd.DataFrame(self._svd.between.loadings, self._model.encoding.labels)

    @property
    def within_loadings_(self) -> pd.DataFrame:
        return pd.DataFrame(self._svd.within.loadings, self._model.encoding.labels)

    @property
    def between_scores_(self) -> pd.DataFrame:
        deviations = (self._group_means - self._svd.mean) * self._svd.weights
        return pd.DataFrame(deviations @ self._svd.between.loadings, list(self._cells.labels))

    @property
    def within_scores_(self) -> pd.DataFrame:
        deviations = (self._encoded().T - self._group_means[self._cells.groups]) * self._svd.weights
        return pd.DataFrame(deviations @ self._svd.within.loadings, self._rows.index)

    @property
    def between_explained_variance_ratio_(self) -> Floats:
        return self._svd.between.variances / self._svd.between.total

    @property
    def within_explained_variance_ratio_(self) -> Floats:
        return self._svd.within.variances / self._svd.within.total

    def set_output(self, *, transform: str | None = None) -> Self:
        if transform not in (None, "default", "pandas"):
            raise InputError(f"Output {transform!r} is not supported. Use 'default' or 'pandas'.")
        if transform:
            self._sklearn_output_config = {"transform": transform}
        return self

    def set_params(self, **params: Any) -> Self:
        try:
            return cast(Self, super().set_params(**params))
        except ValueError as error:
            raise InputError(str(error)) from None

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        check_is_fitted(self)
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array([str(name) for name in names], dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded(state, type(self)().get_params()))


def _has_names(X: Any) -> bool:
    """A frame of pandas, Arrow, Polars and the like."""
    return isinstance(X, pd.DataFrame) or hasattr(X, "to_pandas")


def _as_frame(X: Any) -> pd.DataFrame:
    if _has_names(X):
        return X if isinstance(X, pd.DataFrame) else X.to_pandas()
    if issparse(X):
        raise InputError("A sparse matrix has zeros where it has no entry, not gaps. Pass a dense array.")
    rows = X if isinstance(X, list | tuple) else np.asarray(X)
    if np.ndim(rows) != 2:
        raise InputError("Expected rows and columns. Reshape your data to a 2-D array, or pass a DataFrame.")
    if not np.shape(rows)[1]:
        raise InputError(f"Found 0 feature(s) (shape={np.shape(rows)}) while a minimum of 1 is required.")
    if np.iscomplexobj(rows):
        raise InputError("Complex data not supported. Give the real and imaginary parts as two columns.")
    return pd.DataFrame(rows).infer_objects()
