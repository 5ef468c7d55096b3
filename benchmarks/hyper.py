"""HyperImpute, which needs an environment of its own. Prints its CPU seconds, then the completed table."""

import sys
import time
from contextlib import redirect_stdout

import pandas as pd
from hyperimpute.plugins.imputers import Imputers

table = pd.read_csv(sys.stdin)
with redirect_stdout(sys.stderr):
    # XGBoost's classifier crashes in this release.
    classifiers = ["random_forest", "logistic_regression", "catboost"]
    imputer = Imputers().get("hyperimpute", n_inner_iter=3, classifier_seed=classifiers)
    start = time.process_time()
    completed = imputer.fit_transform(table)
print(time.process_time() - start)
completed.to_csv(sys.stdout, index=False)
