"""study.toml: reading it, and drafting one."""

from collections.abc import Sequence
from pathlib import Path

import tomlkit

from ..core.cells.conditions import allowed_values
from ..core.errors import InputError
from ..core.schema import Column, Schema
from ..core.spelling import canonical
from ..core.study import NO_PRIVACY, RESERVE, Guards, Member, Plan, Settings, Study
from .documents import read_toml, validate

FORMAT = 3


def read_study(path: Path) -> Study:
    study = validate(Study, read_toml(path, FORMAT), path)
    _check_levels(study.table, path)
    if "://" not in study.exchange and not Path(study.exchange).is_absolute():
        raise InputError(f"{path}: the exchange is a relative path. Give a full path or an s3:// address.")
    return study


def read_plan(path: Path) -> Plan:
    """A study for one machine: without its parties, or a reserve for later runs."""
    content, federation = read_toml(path, FORMAT), Study.model_fields.keys() - Plan.model_fields.keys()
    if isinstance(privacy := content.get("privacy"), dict):
        content["privacy"] = {key: each for key, each in privacy.items() if key not in ("reserve", "relearn")}
    plan = validate(Plan, {key: value for key, value in content.items() if key not in federation}, path)
    if content["format"] > 1 and not plan.privacy:
        raise InputError(f"{path}: {NO_PRIVACY}.")
    _check_levels(plan.table, path)
    return plan


def _check_levels(schema: Schema, path: Path) -> None:
    for column in schema.columns:
        if not column.numeric and not column.levels:
            raise InputError(f"{path}: categorical column {column.name!r} has no levels. List them.")
        if len(set(map(canonical, column.levels))) < len(column.levels):
            raise InputError(f"{path}: column {column.name!r} lists a level twice. Remove one spelling.")
        for name, levels in column.only_if:
            if (gate := schema.position(name)) is not None:
                allowed_values(schema.columns[gate], levels)


def toml(value: object) -> str:
    return tomlkit.item(list(value) if isinstance(value, tuple) else value).as_string()


def draft_study(
    name: str, exchange: str, coordinator: Member | None, sites: Sequence[Member], schema: Schema | None
) -> str:
    model, guards = Settings(method="auto"), Guards()
    roster = [f"[[sites]]\nname = {toml(site.name)}\nkey = {toml(site.key)}\n" for site in sites]
    columns = [_column(column) for column in schema.columns] if schema else [_EXAMPLE_COLUMNS]
    group = f"group = {toml(schema.group)}" if schema and schema.group else '# group = "ward"'
    named = schema and schema.patient is not None
    patient = f"patient = {toml(schema.patient)}" if schema and named else '# patient = "patient_id"'
    return f"""\
# A cipherfill study. Every party approves this file, and takes part in no other version of it.
format = {FORMAT}
name = {toml(name)}
# Where messages are left: a shared folder, or s3://bucket/prefix.
exchange = {toml(exchange)}
# Seconds that a site may keep a step waiting before the run ends.
timeout = 3600
# With noisy totals, a run can go ahead with this many sites, after waiting `roll_call` seconds for all.
# quorum = 3
# roll_call = 600

# The roster: public keys from `cipherfill site init`. Confirm their fingerprints with their owners.
{f"coordinator = {toml(coordinator.key)}" if coordinator else '# coordinator = "..."'}

{_join(roster or [_EXAMPLE_SITE])}
[model]
method = {toml(model.method)}  # auto, forest, gaussian or svd
solver = {toml(model.solver)}  # power or gram
between = {model.between}  # components, or "auto"
within = {model.within}
scale = true
regularize = true
tol = {model.tol}
max_iter = {model.max_iter}
raw = false  # true leaves imputed numbers unrounded and unclipped
draws = 0  # completed tables for multiple imputation
evaluate = false  # true gives each site its error on hidden cells

[privacy]
# The bound on what the totals of all runs together can say about any one patient. Smaller is more private.
# Setting `exact` to true, in place of epsilon, drops the noise. Any site can then work out the others'
# means, and some of their patients' rows.
epsilon = 3
delta = 1e-6
reserve = {RESERVE}  # the share of each patient's budget that is kept for analyses
colluders = 1  # sites that may be in league with the coordinator

# A regression over all sites. It needs draws. It is answered once, and paid from the reserve.
# [[analysis]]
# name = "mortality"
# formula = "died ~ treatment * age + sex"
# family = "binomial"  # or gaussian, poisson, cox, describe or km
# budget = 0.3  # its share of each patient's whole budget; by default, half of the reserve
# after = 2030-01-31  # it waits for this day

[guards]
min_count = {guards.min_count}  # the threshold of the guards on exact totals; 0 turns them off
min_rows = {guards.min_rows}  # at each site
max_rounds = {guards.max_rounds}

[table]
# A column that names groups inside a site. Without it, each site is one group.
{group}
# The column that tells patients apart: one may have many rows, and rows get corrected. A study with an
# epsilon must set it. An empty name vouches that each row is another patient, and is never corrected.
{patient}
# Codes that mean "missing" in every column, beyond empty, NA and the like.
missing = {toml(schema.missing if schema else ())}

# The columns to impute; all others pass through. A column may add `missing = [-99]`,
# `only_if = {{ sex = ["female"] }}`, `no_fill = true` or `formula = "weight / (height / 100)^2"`.
# Every party reads this file: list the levels of the codebook, not just those that a site has seen.

{_join(columns)}"""


def _column(column: Column) -> str:
    bounds = (("min", column.min, "lowest"), ("max", column.max, "highest"))
    details = "\n".join(
        f"# {side} = ...  # the {end} possible value" if at is None else f"{side} = {at}"
        for side, at, end in bounds
    )
    details = details if column.numeric else f"levels = {toml(column.levels)}"
    if column.only_if:
        conditions = ", ".join(f"{toml(name)} = {toml(levels)}" for name, levels in column.only_if)
        details += f"\nonly_if = {{ {conditions} }}"
    details += "\nno_fill = true" * column.no_fill + f"\nformula = {toml(column.formula or '')}" * bool(
        column.formula
    )
    return f"[[table.columns]]\nname = {toml(column.name)}\ntype = {toml(column.type)}\n{details}\n"


def _join(blocks: Sequence[str]) -> str:
    return "\n".join(blocks)


_EXAMPLE_SITE = '# [[sites]]\n# name = "lyon"\n# key = "..."\n'
_EXAMPLE_COLUMNS = """\
# [[table.columns]]
# name = "age"
# type = "numeric"
# min = 0
# max = 120

# [[table.columns]]
# name = "sex"
# type = "categorical"
# levels = ["female", "male"]
"""
