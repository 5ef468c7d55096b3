"""What left a site, by kind of summary."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ..tasks.site import Receipt, Upload

MEANINGS = {
    "counts": "Counts of rows, groups, recorded values, unusual values, and patients in each category",
    "means": "Each numeric column’s sum, how many decimals it has, and whether it has a negative value",
    "spreads": "How widely each numeric column varies",
    "histograms": "How many values of each numeric column fall in each range",
    "hidden counts": "How many values of each column and category were set aside for a test",
    "cross-validation": "The sums that fit each candidate model, and its summed error in the test",
    "warm-up": "Averages, and sums of products between columns, to start the fit",
    "svd iteration": "Averages, sums of products between columns, and how much the filled values moved",
    "gaussian iteration": "Averages, sums of products between columns, and how much the filled values moved",
    "posterior draw": "Averages and sums of products, with gaps filled at random; and analyses’ first sums",
    "noisy arrivals": "How many patients are new, with noise",
    "noisy tally": "How many patients are ready for an analysis, with noise",
    "noisy corrections": "How many patients’ rows have been corrected, with noise",
    "noisy counts": "Counts of patients by category and by the size of their numbers, with noise",
    "noisy histograms": "Counts of patients in ranges of each numeric column, with noise",
    "noisy covariance": "Averages and sums of products between columns, limited for each patient, with noise",
    "noisy power step": "Sums of products along a few patterns, with each patient’s part limited, and noise",
    "regression counts": "How many rows each analysis has, by its terms and its outcome",
    "regression": "Each analysis’s scores and information, and sums of the sites’ weighted estimates",
    "noisy regression": "Each analysis’s scores and their products, limited for each patient, with noise",
    "regression tables": "Lower bounds of counts, then the counts and sums of a baseline table or of curves",
    "noisy survival": "Counts of events and of censored patients, by group and period, with noise",
    "noisy table": "Counts and capped sums for a baseline table, by group, with noise",
    "evaluation": "The sums of the fit again, with a column hidden at each site. The errors were not shared",
}


@dataclass(frozen=True)
class Shared:
    kind: str
    meaning: str
    rounds: int
    numbers: int
    size: float


def meaning_of(kind: str) -> str:
    return MEANINGS.get(kind, "Sums over the site’s rows")


def kinds_shared(receipts: Sequence[Receipt]) -> list[Shared]:
    """For an average site. Sites send the same summaries, but their sizes differ a little."""
    uploads, sites = defaultdict[str, list[Upload]](list), len(receipts)
    for receipt in receipts:
        for upload in receipt.uploads:
            uploads[upload.summary].append(upload)
    return [
        Shared(
            kind,
            meaning_of(kind),
            rounds=len(sent) // sites,
            numbers=sum(each.numbers for each in sent) // sites,
            size=sum(each.size for each in sent) / sites,
        )
        for kind, sent in uploads.items()
    ]
