"""The pooled estimator, with scikit-learn's conventions."""

import inspect
import secrets
import warnings
from collections.abc import Hashable
from typing import Any, Self

import numpy as np
import pandas as pd

from .cells.detection import detect_schema
from .cells.frames import complete
from .cells.parsing import locate_in, parse
from .choice.candidates import check_size
from .errors import ConvergenceWarning, ImputationWarning, InputError
from .learning import learn, sample_posterior
from .methods.svd.fit import SvdFit
from .moved import register_old_names
from .randomness import local_stream
from .records import validating
from .schema import Cells, Floats
from .study import Settings
from .summary import run_in_the_clear

register_old_names()

_LOCATE = locate_in("the table")


class NotFittedError(ValueError, AttributeError):
    pass


class MultilevelImputer:
    """Impute a table whose rows come in groups. All rows are in one place, in the clear.

    Numeric dtypes are numbers and other dtypes are categories. Dates, ids and free text pass through.

    Parameters
    ----------
    group : the column that names each row's group; None for a single group.
    method : "svd", "gaussian", or "auto" to choose among models and ranks by cross-validation.
    solver : "power" or "gram".
    n_between, n_within : the numbers of components of "svd", or "auto".
    scale : whether "svd" gives numeric columns equal weight.
    regularize : whether "svd" shrinks components by the noise.
    tol : stop once the mean squared change of the scaled table is below this.
    max_iter : stop with a ConvergenceWarning after this many iterations.
    raw : leave imputed numbers unrounded and unclipped.
    random_state : seeds the solver, cross-validation and draws. None makes draws unrepeatable.

    Attributes
    ----------
    n_iter_, converged_, n_features_in_, feature_names_in_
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
        (fits,) = run_in_the_clear([sample_posterior(model.encoding.encode(self._cells), m, random)])
        table = model.encoding.encode(cells)
        return [self._like(X, model.decode(cells, table, fit.draw(table, random))) for fit in fits]

    def _fit(self, frame: pd.DataFrame) -> list[Floats]:
        options = self.get_params()
        group, options["seed"] = options.pop("group"), options.pop("random_state")
        with validating("MultilevelImputer"):
            settings = Settings(**{name.removeprefix("n_"): value for name, value in options.items()})
        schema, _ = detect_schema(
            [(frame, _LOCATE)], group=None if group is None else str(group), by_dtype=True
        )
        cells = parse(frame, schema, _LOCATE)
        (learned,) = run_in_the_clear([learn(cells, schema, settings, min_count=0)])
        for notice in learned.notices:
            warnings.warn(notice, ImputationWarning, stacklevel=3)
        if not learned.converged:
            message = f"No convergence in {self.max_iter} iterations. Raise max_iter or use fewer components."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

        # A shallow copy makes pandas copy the columns, which `cells` views, before the user edits them.
        self._cells, self._rows, self._model = cells, frame.copy(deep=False), learned.model
        candidate = learned.choice.candidate
        self.method_, self.n_between_, self.n_within_ = candidate.method, candidate.between, candidate.within
        self.n_iter_, self.converged_ = len(learned.changes), learned.converged
        self.n_features_in_, self.feature_names_in_ = frame.shape[1], frame.columns.to_numpy(dtype=object)
        return learned.values

    def _parse(self, X: Any) -> Cells:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError("This MultilevelImputer is not fitted yet. Call fit first.")
        return parse(_as_frame(X), self._model.encoding.table, _LOCATE, unseen="gap")

    def _like(self, X: Any, values: list[Floats]) -> Any:
        completed = complete(_as_frame(X), self._model.encoding.table, values)
        return completed if isinstance(X, pd.DataFrame) or self._wants_frames else completed.to_numpy()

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

    # What scikit-learn asks of an estimator, without depending on it.

    _wants_frames = False

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {name: getattr(self, name) for name in inspect.signature(type(self)).parameters}

    def set_params(self, **params: Any) -> Self:
        if unknown := params.keys() - self.get_params().keys():
            raise InputError(f"Unknown parameters {sorted(unknown)}. Choose from {list(self.get_params())}.")
        vars(self).update(params)
        return self

    def set_output(self, *, transform: str | None = None) -> Self:
        if transform not in (None, "default", "pandas"):
            raise InputError(f"Output {transform!r} is not supported. Use 'default' or 'pandas'.")
        self._wants_frames = self._wants_frames if transform is None else transform == "pandas"
        return self

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array([str(name) for name in names], dtype=object)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_model")

    def __sklearn_clone__(self) -> Self:
        return type(self)(**self.get_params()).set_output(transform="pandas" if self._wants_frames else None)

    def __sklearn_tags__(self) -> Any:
        from sklearn.utils import InputTags, Tags, TargetTags, TransformerTags

        inputs = InputTags(allow_nan=True, categorical=True, string=True)
        return Tags(None, TargetTags(required=False), TransformerTags(), input_tags=inputs)

    def __repr__(self) -> str:
        defaults = type(self)().get_params()
        changed = (
            f"{name}={value!r}" for name, value in self.get_params().items() if value != defaults[name]
        )
        return f"MultilevelImputer({', '.join(changed)})"


def _as_frame(X: Any) -> pd.DataFrame:
    if isinstance(X, pd.DataFrame):
        return X
    if np.ndim(X) != 2:
        raise InputError("Expected a table of rows and columns. Pass a DataFrame or a 2-D array.")
    return pd.DataFrame(X).infer_objects()
