"""Turn a scenario file, or the same tables as a mapping, into a checked Scenario."""

import difflib
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import MISSING, Field, fields, replace
from typing import Any

from mojette_ecc.codec.geometry import MAX_SHARDS
from mojette_ecc.errors import UsageError
from mojette_ecc.simulation.scenario import (
    DEFECT_RATES,
    Data,
    Faults,
    Hardware,
    Repair,
    Run,
    Scenario,
    Scheme,
)
from mojette_ecc.support.toml_file import read_toml
from mojette_ecc.support.units import PerBit, is_bare, read_number

MAX_SCHEMES = 12
REAL_OBJECT_SIZE = 512 << 10
"""One stripe under every code, as real bytes must be."""
LIKELY_PERCENT = 0.2
"""No real disk, node or rack is lost this often in a year."""
LIKELY_PER_BIT = 1e-9
"""Far below any count of errors a year, and far above any data sheet's rate."""

Source = str | os.PathLike[str] | Mapping[str, Any]

_TABLES = {"run": Run, "cluster": Hardware, "data": Data, "faults": Faults, "repair": Repair}
_NAMES = {
    "replication": "{width} copies",
    "reed-solomon-block": "RS {needed}+{spare} block",
    "reed-solomon-sector": "RS {needed}+{spare} sector",
    "mojette": "Mojette {needed}+{spare}",
    "mojette-systematic": "Mojette {needed}+{spare} systematic",
}


def load_scenario(source: Source, check: Callable[[Scenario], None]) -> Scenario:
    """Return the scenario, or raise a UsageError that names the file and the key at fault."""
    with opened(source) as tables:
        scenario = read_scenario(tables)
        check(scenario)
        return scenario


@contextmanager
def opened(source: Source) -> Iterator[Mapping[str, Any]]:
    """Yield the tables. A UsageError that comes of them gets the name of their file."""
    if isinstance(source, Mapping):
        yield source
        return
    try:
        tables = read_toml(source)
    except UsageError as error:
        if "Expected newline" not in str(error):
            raise
        raise UsageError(f'{error}\nA value with a unit needs quotes: size = "16 TB"') from error
    try:
        yield tables
    except UsageError as error:
        raise UsageError(f"{source}: {error}") from None


def read_scenario(tables: Mapping[str, Any]) -> Scenario:
    _refuse_unknown(tables, ["name", "notes", *_TABLES, "scheme"], "")
    parts = {
        name: kind(**_read_keys(kind, tables.get(name, {}), name)) for name, kind in _TABLES.items()
    }
    heading = {key: tables[key] for key in ("name", "notes") if key in tables}
    faults = tables.get("faults", {})
    scenario = Scenario(
        **_read_keys(Scenario, heading, ""),
        **parts,
        schemes=read_schemes(tables.get("scheme")),
        doubts=tuple(filter(None, (doubt(key, faults[key], f"faults.{key}") for key in faults))),
    )
    if scenario.run.mode == "bytes":
        scenario = _with_real_defaults(scenario, tables)
    # Where nodes or racks can be lost, shards get only the protection that failure_domain asks for.
    exposed = scenario.faults.node_loss_rate or scenario.faults.rack_loss_rate
    if exposed and "spread" not in tables["data"]:
        scenario = replace(scenario, data=replace(scenario.data, spread="random"))
    return _with_yearly_rates(scenario)


def read_key(table: str, key: str, value: object) -> Any:
    """Read one value as a file's `key` is read, or raise ValueError."""
    return _declared(_TABLES[table])[key].metadata["read"](value)


def doubt(key: str, value: object, name: str) -> str | None:
    """Say what a valid value of [faults] probably means, if that is not how it is read."""
    if not is_bare(value):
        return None
    number = read_number(value)
    if (
        key in ("disk_failure_rate", "node_loss_rate", "rack_loss_rate")
        and number >= LIKELY_PERCENT
    ):
        return (
            f"{name} = {number:g} is read as {100 * number:g}% a year. You probably mean "
            f'"{number:g}%". If not, write "{100 * number:g}%".'
        )
    if key in DEFECT_RATES and 0 < number < LIKELY_PER_BIT:
        return (
            f"{name} = {number:g} is read as errors per disk-year, which is next to none. "
            f'For a data sheet\'s figure, write "{number:g} per bit".'
        )
    return None


def _with_yearly_rates(scenario: Scenario) -> Scenario:
    """Turn rates per bit into rates per year, so that each scrub meets the data sheet's errors."""
    rates = {key: getattr(scenario.faults, key) for key in DEFECT_RATES}
    per_bit = tuple((key, float(rate)) for key, rate in rates.items() if isinstance(rate, PerBit))
    bits = 8 * scenario.cluster.disk_size * scenario.repair.full_reads
    yearly: dict[str, Any] = {key: rate * bits for key, rate in per_bit}
    return replace(scenario, faults=replace(scenario.faults, per_bit=per_bit, **yearly))


def _with_real_defaults(scenario: Scenario, tables: Mapping[str, Any]) -> Scenario:
    if scenario.run.probes and "probes" in tables["run"]:
        raise UsageError('run.probes: rare-event sampling needs mode = "model"')
    if scenario.data.pack:
        raise UsageError('data.pack needs run.mode = "model"')
    size = scenario.data.object_size if "object_size" in tables["data"] else REAL_OBJECT_SIZE
    run, data = replace(scenario.run, probes=0), replace(scenario.data, object_size=size)
    return replace(scenario, run=run, data=data)


def _read_keys(kind: Any, table: object, where: str) -> dict[str, Any]:
    """Read each key of `table` as the dataclass `kind` declares it."""
    if not isinstance(table, Mapping):
        raise UsageError(f"{where} must be a table, under the heading [{where}]")
    prefix = f"{where}." if where else ""
    declared = _declared(kind)
    _refuse_unknown(table, declared, prefix)
    values = {}
    for name, field in declared.items():
        if name in table:
            try:
                values[name] = field.metadata["read"](table[name])
            except ValueError as error:
                raise UsageError(f"{prefix}{name} = {table[name]!r:.60}: {error}") from None
        elif field.default is MISSING:
            raise UsageError(f"{prefix}{name} is missing")
    return values


def _declared(kind: Any) -> dict[str, Field[Any]]:
    return {field.name: field for field in fields(kind) if field.metadata}


def _refuse_unknown(table: Mapping[str, Any], known: Collection[str], prefix: str) -> None:
    for key in map(str, table):
        if key in known:
            continue
        homes = [name for name, kind in _TABLES.items() if key in _declared(kind)]
        if homes:
            advice = f"It belongs under [{homes[0]}]."
        elif close := difflib.get_close_matches(key.lower(), known, n=1):
            advice = f"Did you mean {close[0]}?"
        else:
            advice = f"The keys here are {', '.join(known)}."
        raise UsageError(f"unknown key {prefix + key!r:.80}. {advice}")


def read_schemes(tables: object) -> tuple[Scheme, ...]:
    if not isinstance(tables, list | tuple) or not 1 <= len(tables) <= MAX_SCHEMES:
        raise UsageError(f"give 1 to {MAX_SCHEMES} schemes, each under a heading [[scheme]]")
    schemes = tuple(_read_scheme(table, f"scheme[{i}]") for i, table in enumerate(tables, start=1))
    names = [scheme.name for scheme in schemes]
    for name in names:
        if names.count(name) > 1:
            raise UsageError(f"two schemes are called {name!r}. Give one of them another name.")
    return schemes


def _read_scheme(table: object, where: str) -> Scheme:
    values = _read_keys(Scheme, table, where)
    scheme = Scheme(**values)
    foreign = {"needed", "spare"} if scheme.kind == "replication" else {"copies"}
    if scheme.kind != "reed-solomon-block":
        foreign.add("block_size")
    if misplaced := sorted(foreign & values.keys()):
        advice = " Give copies." if scheme.kind == "replication" else ""
        raise UsageError(f"{where}.{misplaced[0]} does not apply to {scheme.kind}.{advice}")
    if scheme.kind == "replication":
        scheme = replace(scheme, needed=1, spare=scheme.copies - 1)
    if scheme.width > MAX_SHARDS:
        raise UsageError(f"{where}: needed + spare is {scheme.width}; the limit is {MAX_SHARDS}")
    default = _NAMES[scheme.kind].format(width=scheme.width, **vars(scheme))
    return replace(scheme, name=scheme.name or default)
