"""The imputers that cipherfill is compared with. Each takes a frame with gaps and returns it completed."""

import io
import subprocess
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from cipherfill.core.errors import ImputationWarning
from cipherfill.core.estimator import MultilevelImputer

from .datasets import GROUP

Imputer = Callable[[pd.DataFrame], pd.DataFrame]

TREES = 100
SWEEPS = 4
R_DRAWS = 20
R_SECONDS = 90


class PeerError(Exception):
    """A peer is not installed, failed on the table, or took too long."""


def multilevel(frame: pd.DataFrame, **options: Any) -> pd.DataFrame:
    with warnings.catch_warnings(action="ignore", category=ImputationWarning):
        return MultilevelImputer(**{"group": GROUP, **options}).fit_transform(frame)


def mean(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.fillna(
        {name: each.mean() if each.dtype == float else each.mode()[0] for name, each in frame.items()}
    )


def separate(frame: pd.DataFrame) -> pd.DataFrame:
    """PCA or FAMD of rank 2 in each group alone."""
    alone = pd.concat(multilevel(rows, n_between=0, raw=True) for _, rows in frame.groupby(GROUP))
    return mean(alone.loc[frame.index])


def global_svd(frame: pd.DataFrame, *, with_group: bool) -> pd.DataFrame:
    """PCA or FAMD of rank 4 on all rows. The group is ignored, or is one more category."""
    table = frame.astype({GROUP: "category"}) if with_group else frame.drop(columns=GROUP)
    return multilevel(table, group=None, n_between=0, n_within=4, raw=True)


class _Forest(BaseEstimator):
    """IterativeImputer takes one estimator for all columns. This one classifies where it is given codes."""

    FIRST_CODE = 1000

    def fit(self, X: Any, y: Any) -> Self:
        kind = RandomForestClassifier if y.min() >= self.FIRST_CODE else RandomForestRegressor
        leaf = 1 if kind is RandomForestClassifier else 5
        self.forest_ = kind(TREES, max_features="sqrt", min_samples_split=leaf + 1, random_state=0).fit(X, y)
        return self

    def predict(self, X: Any) -> Any:
        return self.forest_.predict(X)


def forests(frame: pd.DataFrame) -> pd.DataFrame:
    """scikit-learn's IterativeImputer with missForest's settings, and the group as indicators."""
    numbers, categories = frame.select_dtypes(float), frame.select_dtypes("category")
    codes = [each.cat.codes.where(each.notna()) + _Forest.FIRST_CODE for _, each in categories.items()]
    table = pd.concat(
        [(numbers - numbers.mean()) / numbers.std(), *codes, pd.get_dummies(frame[GROUP])], axis=1
    )
    imputer = IterativeImputer(
        _Forest(), max_iter=SWEEPS, tol=0, initial_strategy="median", skip_complete=True
    )
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        filled = pd.DataFrame(
            imputer.fit_transform(table.to_numpy(float))[:, : frame.shape[1] - 1], frame.index
        )
    filled.columns = [*numbers, *categories]
    completed = filled[numbers.columns] * numbers.std() + numbers.mean()
    for name, each in categories.items():
        completed[name] = each.cat.categories[filled[name].astype(int) - _Forest.FIRST_CODE]
    return completed


def in_r(frame: pd.DataFrame, package: str) -> pd.DataFrame:
    """The mean of `R_DRAWS` draws of jomo or mice, for numeric tables. Its time is in `attrs["seconds"]`."""
    command = ["Rscript", str(Path(__file__).with_suffix(".R")), package, str(R_DRAWS)]
    try:
        run = subprocess.run(
            command,
            input=frame.to_csv(index=False),
            capture_output=True,
            text=True,
            check=True,
            timeout=R_SECONDS,
        )
    except (OSError, subprocess.SubprocessError) as error:
        raise PeerError(package) from error
    seconds, table = run.stdout.split("\n", 1)
    completed = pd.read_csv(io.StringIO(table))
    if not np.isfinite(completed).all(axis=None):
        raise PeerError(package)
    completed.attrs["seconds"] = float(seconds)
    return completed
