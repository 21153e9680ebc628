"""The classes, the schema and RECORDS.md agree. docs/format.md says how to change them."""

import dataclasses
import re
from pathlib import Path

import pytest

from sdlearn.exceptions import StorageError
from sdlearn.inference.truncated import Polyhedron
from sdlearn.results import saving
from sdlearn.storage import objects, values
from sdlearn.storage.format import pack, unpack
from sdlearn.storage.records import REQUIRED, Field, State, record
from sdlearn.storage.schema import RECORDS

PAGES = "docs/format.md", "sdlearn/storage/RECORDS.md"
MANUAL = "".join((Path(__file__).parents[2] / one).read_text("utf-8") for one in PAGES)


def table_rows(start, end):
    section = MANUAL[MANUAL.index(start) : MANUAL.index(end) if end else None]
    return re.findall(r"^\| (`.*?) \| (.*?) \|", section, re.MULTILINE)


def names_in(text):
    return re.findall(r"`(\w+)`", text)


def state_of(results):
    return saving.state_of(results)


def test_every_field_of_a_stored_class_is_in_the_schema():
    unlisted = [
        f"{name}.{field.name}"
        for name, one in RECORDS.items()
        if one.cls is not State and name != "caption"  # which is only read
        for field in dataclasses.fields(one.cls)
        if field.name not in {listed.source.partition(".")[0] for listed in one.fields}
    ]
    assert not unlisted


def test_every_kind_of_results_and_model_has_a_record():
    assert saving._KINDS.keys() == {name for name, one in RECORDS.items() if one.cls is State}


def test_the_manual_lists_every_record_and_key():
    written = {
        name.strip("`"): set(re.findall(r"`\w+`†?\??", keys))
        for name, keys in table_rows("## Records", "### What a formula")
    }
    assert written == {
        name: {
            f"`{field.name}`" + "†" * field.in_rows + "?" * (field.default is not REQUIRED)
            for field in one.fields
        }
        for name, one in RECORDS.items()
    }


def test_the_manual_lists_the_keys_of_the_document_and_of_a_formula(kinds):
    document = pack(state_of(kinds["plain"]))
    assert {key.strip("`") for key, _ in table_rows("## The document", "## Format 1")} == {
        *document
    }
    written = {key.strip("`"): text for key, text in table_rows("### What a formula", "## Values")}
    learned = unpack(document)["layout"].rule.learned()
    assert written.keys() == learned.keys()
    for part in ("columns", "factors"):
        assert {key for one in learned[part].values() for key in one} <= {*names_in(written[part])}


def test_the_manual_lists_every_tag():
    written = {tag for tags, _ in table_rows("## Values", None) for tag in names_in(tags)}
    tables = (values._CONTAINERS, values._BUILDERS, objects.BUILDERS, objects.BUILDERS_FROM_PATH)
    assert written == {"record", "dict", "objects"}.union(*tables)


def test_a_renamed_attribute_and_a_new_field_still_read_old_files(kinds, monkeypatch):
    @dataclasses.dataclass
    class Later:
        room: object
        covariance: object
        added: int

    state = state_of(kinds["selective"])
    document = pack(state)
    later = record(Later, Field("slack", "room"), "covariance", Field("added", default=7))
    monkeypatch.setitem(RECORDS, "selection_event", later)
    read = unpack(document)["estimate"].selection
    assert read.room is state["estimate"].selection.slack
    assert read.added == 7


def test_what_the_schema_lacks_is_refused_and_not_dropped(kinds):
    state = state_of(kinds["value"])
    with pytest.raises(StorageError, match=r"schema has no \['extra'\] in 'value'"):
        pack(State(state, extra=1))
    unlisted = type("Unlisted", (Polyhedron,), {"__module__": Polyhedron.__module__})
    with pytest.raises(StorageError, match="no record for Unlisted"):
        pack(State(state, values=unlisted(None, None)))


def test_a_record_of_rows_cannot_be_put_outside_the_rows(kinds):
    sample = state_of(kinds["plain"])["fit"].sample
    with pytest.raises(StorageError, match="no place here for a record 'sample'"):
        pack(State(state_of(kinds["value"]), values=sample))
