"""How wide a regression's intervals will be, from rehearsals on made-up sites. Nothing is sent or spent."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from ..analyses import newton
from ..analyses.answer import Answer
from ..analyses.regressions.fitting import Regression
from ..methods.encoding import Encoding, Profile
from ..noisy import shares
from ..noisy.answers import answer_noisily
from ..noisy.encoding import pooled_encoding
from ..noisy.questions import outcomes_of
from ..noisy.regression.copula import Copula
from ..noisy.regression.margins import SCORES, SURE, Levels, Margin, Numbers
from ..noisy.shared import SharedModel
from ..privacy.account import Account, patient_keys
from ..privacy.mechanism import Keeper, Mechanism
from ..randomness import local_stream
from ..schema import Cells, Floats, Record
from ..study import Plan
from ..study.analysis import Analysis
from ..study.descriptive import DESCRIPTIVE
from ..study.formula import Formula
from ..summary import run_in_the_clear

REHEARSALS = 3
# The site's own rows stand in for everyone's only if this many of them are complete.
MIN_OWN_ROWS = 100
WIDTH = 2 * float(ndtri(0.975))
MODEL, OWN_ROWS = "synthetic rows from the shared model", "resamples of this site's own rows"

Sampler = Callable[[int, np.random.Generator], Cells]


class Term(Record):
    """A width is that of the 95% interval of the coefficient. None where there would be no interval."""

    term: str
    width: float | None
    withheld: str | None
    """Why, if it would be withheld more often than not."""
    exact_width: float | None
    width_at_twice_epsilon: float | None


class Forecast(Record):
    analysis: str
    patients: int
    source: str | None = None
    error: str | None = None
    terms: tuple[Term, ...] = ()


def forecast(
    analysis: Analysis, plan: Plan, own: Cells, model: SharedModel, patients: int, sites: int
) -> Forecast:
    """For `patients` who have an outcome and can pay, in equal parts at `sites`."""
    if analysis.family in DESCRIPTIVE:
        return Forecast(analysis=analysis.name, patients=patients, error="Only regressions have a forecast.")
    if not patients:
        error = "No patient has enough left in the reserve for it. Lower its budget, or raise epsilon."
        return Forecast(analysis=analysis.name, patients=0, error=error)
    formula, random = Formula.of(analysis, plan.table), local_stream("forecast")
    if not (found := _source(formula, plan, own, model, sites)):
        error = (
            "Neither the shared model nor this site's table has enough of its columns to go by. Ask at a "
            "site that has recorded them, or after a trial run."
        )
        return Forecast(analysis=analysis.name, patients=patients, error=error)
    source, sample = found
    studies = [[sample(max(patients // sites, 1), random) for _ in range(sites)] for _ in range(REHEARSALS)]
    exact = _typical([_exact_widths(formula, each) for each in studies])
    widths, doubled, reasons = exact, exact, list[str | None]([None] * len(exact))
    if plan.noisy and plan.noisy.epsilon and not analysis.exact:
        answers = [_rehearsed(analysis, plan, each, model, 1) for each in studies]
        widths = _typical([_widths(each, formula) for each in answers])
        doubled = _typical([_widths(_rehearsed(analysis, plan, each, model, 2), formula) for each in studies])
        reasons = [
            None if width else next(filter(None, (each.error or each.withheld.get(term) for each in answers)))
            for term, width in zip(formula.labels, widths, strict=True)
        ]
    terms = (
        Term(
            term=term,
            width=widths[k],
            withheld=reasons[k],
            exact_width=exact[k],
            width_at_twice_epsilon=doubled[k],
        )
        for k, term in enumerate(formula.labels)
    )
    return Forecast(analysis=analysis.name, patients=patients, source=source, terms=tuple(terms))


def likely_patients(
    analysis: Analysis, plan: Plan, own: Cells, model: SharedModel, account: Account, sites: int
) -> int:
    """All whom the shared model has counted, less the share that here has no outcome or cannot pay."""
    keys = patient_keys(own, plan.table)
    everyone = pooled_encoding(plan, model.margins, sites).rows or sites * len(np.unique(keys))
    recorded = ~np.isnan(
        sum((own.values[at] for at in outcomes_of(analysis, plan.table)), np.zeros(len(own)))
    )
    usable = recorded if recorded.any() else ~recorded  # Outcomes may be yet to come.
    if analysis in plan.noisy_analyses:
        left = shares.budget_of(plan).left_in_reserve(account)
        usable &= ~np.isin(keys, account.keys[left < shares.share_of(analysis, plan)])
    return round(everyone * len(np.unique(keys[usable])) / len(np.unique(keys)))


def _source(
    formula: Formula, plan: Plan, own: Cells, model: SharedModel, sites: int
) -> tuple[str, Sampler] | None:
    """The shared model speaks for all sites. It knows nothing of visits, and a trial has no correlations."""
    encoding = pooled_encoding(plan, model.margins, sites)
    modelled = all(len(encoding.profiles[at].centre) for at in formula.columns)
    visits = own.patients is not None and len(np.unique(own.patients)) < len(own)
    enough = len(formula.design(own.values).complete_rows()) >= MIN_OWN_ROWS
    if enough and (visits or not (modelled and model.effective_rows)):
        return OWN_ROWS, _resampler(own, formula)
    return (MODEL, _synthesiser(formula, encoding, model, own)) if modelled else None


def _resampler(own: Cells, formula: Formula) -> Sampler:
    recorded = np.flatnonzero(~np.isnan(sum(own.values[at] for at in formula.outcomes)))
    ids = recorded if own.patients is None else own.patients[recorded]
    order = np.argsort(ids, kind="stable")
    rows_of = np.split(recorded[order], np.flatnonzero(np.diff(ids[order])) + 1)

    def sample(patients: int, random: np.random.Generator) -> Cells:
        chosen = [rows_of[each] for each in random.integers(len(rows_of), size=patients)]
        ids = np.repeat(np.arange(patients, dtype=np.uint64), [len(each) for each in chosen])
        return replace(own.subset(np.concatenate(chosen)), patients=ids)

    return sample


def _synthesiser(formula: Formula, encoding: Encoding, model: SharedModel, own: Cells) -> Sampler:
    copula = Copula(
        {at: _margin(encoding.profiles[at], own.values[at]) for at in formula.columns},
        encoding,
        model.moments(encoding).within,
    )
    noise = max(each.noise for each in model.margins)
    absent = {at: encoding.rows - encoding.profiles[at].observed for at in formula.inputs}

    def sample(patients: int, random: np.random.Generator) -> Cells:
        uniforms, gaps = (
            random.random((len(copula.margins), patients)),
            np.full((copula.width, patients), np.nan),
        )
        drawn = copula.draw(gaps, uniforms, np.zeros(copula.width))
        for at, count in absent.items():
            drawn[at][random.random(patients) < count * (count > SURE * noise) / encoding.rows] = np.nan
        values = [drawn.get(at, np.zeros(patients)) for at in range(len(encoding.profiles))]
        return Cells(values, np.zeros(patients, dtype=np.intp), ("",), np.arange(patients, dtype=np.uint64))

    return sample


def _margin(profile: Profile, own: Floats) -> Margin:
    """Noise can hide that a column is whole, or a flag, where the site's own values show it."""
    if not (histogram := profile.histogram):
        return Levels(np.array(profile.levels, dtype=float), profile.centre)
    table, own = histogram.quantiles(ndtr(SCORES)), own[own == own]
    whole = bool(histogram.unit or (len(own) and (own == np.floor(own)).all()))
    if whole and np.isin(own, (0, 1)).all() and np.isin(np.floor(table[np.abs(SCORES) < 1.5]), (0, 1)).all():
        ones = float(
            np.clip(histogram.counts[histogram.edges[1:] > 1].sum() / histogram.counts.sum(), 1e-3, 0.999)
        )
        return Levels(np.array([0.0, 1.0]), np.array([1 - ones, ones]))
    return Numbers(np.floor(table) if histogram.unit else table, profile.observed, whole)


def _rehearsed(
    analysis: Analysis, plan: Plan, study: Sequence[Cells], model: SharedModel, factor: float
) -> Answer:
    """The real rounds, at `factor` times the study's ε, on an account that is then thrown away."""
    budget, share, steps = shares.budget_of(plan), shares.share_of(analysis, plan), []
    for cells in study:
        assert cells.patients is not None
        mechanism = Mechanism(
            replace(budget, epsilon=factor * budget.epsilon), len(study), cells.patients, "", Keeper()
        )
        mechanism.enrol_from_reserve(share, np.ones(len(cells), dtype=bool))
        steps.append(answer_noisily(analysis, cells, plan, model, mechanism, share * shares.ALMOST, ""))
    return run_in_the_clear(steps)[0]


def _widths(answer: Answer, formula: Formula) -> list[float]:
    return [WIDTH * float(row["std.error"]) for row in answer.pooled] or [np.nan] * len(formula.labels)


def _exact_widths(formula: Formula, study: Sequence[Cells]) -> list[float]:
    """As if imputation won back all that the gaps cost."""
    ids = [np.arange(len(each)) if each.patients is None else each.patients.astype(np.intp) for each in study]
    visits = any(len(each) > each.max() + 1 for each in ids)
    steps = [
        Regression(formula, clusters if visits else None).fit([cells.values], newton.start(formula))
        for cells, clusters in zip(study, ids, strict=True)
    ]
    fit = run_in_the_clear(steps)[0]
    designs = [formula.design(each.values) for each in study]
    complete = sum(len(each.complete_rows()) for each in designs) / max(
        sum(np.isfinite(each.y).sum() for each in designs), 1
    )
    variances, separated = np.diag(fit.estimate.covariance) * complete, fit.estimate.drifting
    known = (variances > 0) & ~separated & (fit.estimate.converged or separated.any())
    return list(np.where(known, WIDTH * np.sqrt(np.abs(variances)), np.nan))


def _typical(widths: Sequence[Sequence[float]]) -> list[float | None]:
    """Each term's median, with no interval as the widest."""
    medians = np.median(np.nan_to_num(widths, nan=np.inf), axis=0)
    return [float(each) if np.isfinite(each) else None for each in medians]
