"""The work behind `impute` and `evaluate`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ..core.analyses.own_table import check_tables
from ..core.cells.detection import detect_schema, with_rules
from ..core.cells.patients import refuse_visits, with_patient
from ..core.errors import InputError, each_of
from ..core.records import validating
from ..core.schema import Schema
from ..core.spelling import name_key
from ..core.study import Guards, Plan
from ..core.study.categories import taken_for_categories
from ..flows.files import impute_files
from ..flows.local import NO_CAP
from ..flows.plumbing.runner import Runner
from ..storage.documents import read_harmonising
from ..storage.study_file import read_plan
from ..storage.tables import Table, read_table
from ..tasks.results import SiteResult
from ..tasks.sources import check_paths, name_sites, one_site_each, split_by
from .console import progress
from .summary import show_run, show_schema

Overrides = Mapping[str, Mapping[str, object]]
"""By section of the study; None where an option was not given."""


def impute_paths(
    paths: Sequence[Path],
    out: Path,
    *,
    prefect: bool,
    site_column: str | None = None,
    study: Path | None = None,
    columns: Mapping[str, Any] | None = None,
    rules: Mapping[str, Any] | None = None,
    harmonise: Path | None = None,
    analysis: Mapping[str, Any] | None = None,
    overrides: Overrides | None = None,
    reading: Mapping[str, Any] | None = None,
) -> list[SiteResult]:
    check_paths(paths, site_column)
    tables = each_of(lambda path: read_table(path, **reading or {}), paths)
    if harmonise:
        known = (
            read_plan(study).table
            if study
            else Schema.model_construct(columns=(), missing=tuple((columns or {}).get("missing", ())))
        )
        tables = _harmonised(tables, name_sites(paths), harmonise, known)
    plan, passed = make_plan(tables, study, dict(columns or {}), site_column)
    if analysis and not study and (categories := taken_for_categories([analysis], plan.table)):
        categories += (columns or {}).get("categorical", ())
        plan, passed = make_plan(tables, None, {**(columns or {}), "categorical": categories}, site_column)
    plan = plan.model_copy(update={"table": with_rules(plan.table, **rules or {})})
    plan = overridden(plan, overrides or {})
    if plan.noisy and study:
        for table in tables:
            refuse_visits(plan.table, table.frame)
    elif plan.noisy:
        ids = {name: kind for name, kind in passed.items() if name_key(name) != name_key(site_column or "")}
        plan = plan.model_copy(
            update={"table": with_patient(plan.table, [each.frame for each in tables], ids)}
        )
    if analysis:
        with validating("The analysis"):
            plan = Plan.model_validate(dict(plan) | {"analysis": [*plan.analysis, analysis]})
    sources = [split_by(site_column, tables[0], plan)] if site_column else one_site_each(paths, tables, plan)
    check_tables(plan, {name: cells for source in sources for name, cells in source.sites.items()})
    show_schema(plan.table, passed)
    with progress() as monitor:
        inputs = [*paths, *filter(None, [study, harmonise])]
        results, delivered = impute_files(sources, plan, out, inputs, Runner(monitor, prefect))
    show_run(results, delivered, out)
    return results


def _harmonised(tables: Sequence[Table], sites: Sequence[str], path: Path, schema: Schema) -> list[Table]:
    own = read_harmonising(path)
    for unknown in own.keys() - sites:
        raise InputError(f"{path} names a site {unknown!r}. Use the files' names: {', '.join(sites)}.")
    return [table.harmonised(own.get(site, {}), schema) for site, table in zip(sites, tables, strict=True)]


def make_plan(
    tables: Sequence[Table], study: Path | None, columns: dict[str, Any], site_column: str | None = None
) -> tuple[Plan, dict[str, str]]:
    if study:
        patient = columns.pop("patient", None)
        if any(columns.values()):
            raise InputError(
                "The study file already describes the columns. Drop the column options, or --study."
            )
        plan = read_plan(study)
        if patient is not None:
            plan = overridden(plan, {"table": {"patient": patient}})
        known = {
            name_key(each) for each in (plan.table.group, *(column.name for column in plan.table.columns))
        }
        names = (name for table in tables for name in table.frame if name_key(name) not in known)
        return plan, dict.fromkeys(map(str, names), "not in the study")
    if site_column and site_column != columns.get("group"):
        columns["ids"] = [*columns.get("ids", ()), site_column]
    schema, passed = detect_schema([(table.frame, table.locate) for table in tables], **columns)
    return Plan(table=schema, guards=Guards(max_rounds=NO_CAP)), passed


def overridden(plan: Plan, overrides: Overrides) -> Plan:
    content = dict(plan)
    with validating("A setting is wrong"):
        for section, options in overrides.items():
            given = {name: value for name, value in options.items() if value is not None}
            if given:
                kept = {
                    name: value for name, value in dict(content[section] or {}).items() if name != "exact"
                }
                content[section] = kept | given
        return Plan(**content)
