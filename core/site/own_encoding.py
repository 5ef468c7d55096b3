"""How a site encodes its rows after a noisy run: by its own values, or else by the shared model."""

import numpy as np

from ..methods.census import take_census
from ..methods.encoding import Encoding, Logarithm, Profile, Table
from ..methods.possible import ENOUGH
from ..methods.skew import with_logarithms
from ..noisy.census import counts_of, positive
from ..noisy.shared import SharedModel
from ..schema import Cells, Column, Floats
from ..summary import run_in_the_clear
from .own_prior import FAR


def own_encoding(cells: Cells, pooled: Encoding, shared: SharedModel, *, logs: bool) -> Encoding:
    """With every column and level that either the site or the shared model has."""
    pooled = _with_best_shares(pooled, shared, cells)
    (own,) = run_in_the_clear([take_census(cells, pooled.table, 0, histograms=logs)])
    profiles = map(
        _blend, pooled.table.columns, cells.values, with_logarithms(own.encoding).profiles, pooled.profiles
    )
    return Encoding(table=pooled.table, profiles=tuple(profiles), rows=len(cells), groups=len(cells.labels))


def _with_best_shares(pooled: Encoding, shared: SharedModel, cells: Cells) -> Encoding:
    """The shared means say which level is the commonest more surely than the census does.

    A site that lacks the column also gets the levels that were lost in the noise, or no draw would have them.
    """
    means = pooled.centre + pooled.scale * shared.moments(pooled, rank=0).mean
    spans, profiles = {at: span for at, _, _, span in pooled.modelled()}, list(pooled.profiles)
    for at, (counts, noise, _) in enumerate(counts_of(pooled.table, shared.margins)):
        profile, levels = profiles[at], list(profiles[at].levels)
        if not levels:
            continue
        counts = positive(counts, noise)
        if at in spans:
            counts[levels] = positive(means[spans[at]] * counts[levels].sum(), noise)
        if np.isnan(cells.values[at]).all():
            levels = list(range(len(counts)))
        if len(levels) > 1:
            shares = counts[levels] / counts[levels].sum()
            profiles[at] = Profile(
                observed=profile.observed, centre=shares, scale=np.sqrt(shares), levels=tuple(levels)
            )
    return pooled.with_profiles(profiles)


def _blend(column: Column, values: Floats, own: Profile, pooled: Profile) -> Profile:
    if not pooled.observed or (own.observed and not len(pooled.centre)):
        return own
    if column.numeric and own.observed >= ENOUGH and len(own.centre):
        return own.model_copy(update={"histogram": pooled.histogram})
    if column.numeric:
        decimals = own.decimals if own.observed else pooled.decimals
        if decimals is None and len(pooled.scale):
            decimals = max(2 - int(np.floor(np.log10(pooled.scale[0]))), 0)
        signed = pooled.signed or bool(own.observed and own.signed)
        # On the pooled scale, one wild value among so few would make the covariance singular.
        scale = np.maximum(pooled.scale, np.nanmax(np.abs(values - pooled.centre[:, None]), initial=0) / FAR)
        return pooled.model_copy(
            update={"observed": own.observed, "decimals": decimals, "signed": signed, "scale": scale}
        )
    counts = np.bincount(values[values == values].astype(np.intp), minlength=column.width).astype(float)
    counts[list(pooled.levels)] += ENOUGH * (pooled.centre if len(pooled.centre) else 1)
    if len(kept := np.flatnonzero(counts)) < 2:
        return pooled.model_copy(update={"observed": own.observed})
    shares = counts[kept] / counts.sum()
    return Profile(observed=own.observed, centre=shares, scale=np.sqrt(shares), levels=tuple(kept.tolist()))


def bridge(table: Table, pooled: Encoding) -> Encoding:
    """The site's encoding, but with the shared model's logarithms, in which to read that model.

    Where the two differ, each is standardised on the site's values, so that one can stand in for the other.
    """
    encoding, profiles = table.encoding, list(table.encoding.profiles)
    for each in table.variables:
        ours, theirs = profiles[each.position], pooled.profiles[each.position]
        log, seen = theirs.log, np.delete(table.matrix[each.span], each.gaps, axis=1)
        if log and log != ours.log and seen.size:
            logs = theirs.logged(ours.unlogged(encoding.in_units(each, seen)))
            log = Logarithm(shift=log.shift, centre=logs.mean(), scale=max(logs.std(), log.scale / FAR))
        profiles[each.position] = ours.model_copy(update={"log": log})
    return encoding.with_profiles(profiles)
