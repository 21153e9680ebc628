import io
import json
import pickle
import shutil
import zipfile

import numpy as np
import pytest

import sdlearn
from sdlearn.exceptions import StorageError
from sdlearn.storage.format import FORMAT
from tests.storage.documents import document, members, tagged, write_document, write_members
from tests.storage.fixtures import SAVED

HUGE = 10**13


@pytest.fixture
def saved(kinds, path):
    kinds["clustered"].save(path)
    return path


def refused(path, message):
    with pytest.raises(StorageError, match=message):
        sdlearn.load(path)


def test_foreign_and_truncated_files(saved):
    whole = saved.read_bytes()
    flipped = whole[:100] + bytes([whole[100] ^ 1]) + whole[101:]
    for content, message in [
        (b"", "empty or truncated"),
        (whole[:50], "truncated or damaged"),
        (whole[:-30], "truncated or damaged"),
        (flipped, "truncated or damaged"),
        (b"y,arm\n", "not a file saved by sdlearn"),
        (pickle.dumps({}), "looks like a pickle"),
    ]:
        saved.write_bytes(content)
        refused(saved, message)
    write_members(saved, {"other.txt": ""})
    refused(saved, "not a file saved by sdlearn")


@pytest.mark.parametrize(
    "change",
    [
        lambda stored: stored.update(format=FORMAT + 1),
        lambda stored: stored["records"]["estimate"].update(later=1),
        lambda stored: stored["records"]["estimate"].update(selection=["record", "later"]),
    ],
)
def test_what_a_later_release_added_asks_for_an_upgrade(saved, change):
    stored = document(saved)
    change(stored)
    write_document(saved, stored)
    refused(saved, "Upgrade sdlearn")


def test_a_missing_array(saved):
    contents = members(saved)
    del contents["arrays/3.npy"]
    write_members(saved, contents)
    refused(saved, "damaged.*arrays/3.npy")


def test_any_missing_record(saved):
    text = json.dumps(document(saved))
    for section in ("records", "rows"):
        for key in json.loads(text)[section]:
            stored = json.loads(text)
            del stored[section][key]
            write_document(saved, stored)
            refused(saved, "damaged")


@pytest.mark.parametrize("key", ["estimate", "overview", "review"])
def test_a_missing_key(kinds, path, key):
    kinds["clustered"].save(path, remove_data=True)
    stored = document(path)
    del stored["records"]["plain"][key]
    write_document(path, stored)
    refused(path, f"lacks its '{key}'")


def test_a_missing_key_in_format_1(path):
    shutil.copy(SAVED / "format_1" / "plain.sdl", path)
    stored = document(path)
    del next(one for one in tagged(stored, "record") if one[1] == "sample")[2]["exog"]
    write_document(path, stored)
    refused(path, "damaged")


def test_an_array_that_declares_a_huge_shape(saved):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (HUGE,)}
    np.lib.format.write_array_header_1_0(header, fields)
    write_members(saved, members(saved) | {"arrays/0.npy": header.getvalue()})
    refused(saved, "declares 80,000,000,000,000 bytes")


def test_a_member_that_declares_a_huge_size(saved):
    with zipfile.ZipFile(saved, "a") as archive:
        archive.writestr("padding", "")
        archive.getinfo("arrays/0.npy").file_size = HUGE
    refused(saved, "declares .* cannot hold")


def test_a_huge_count_of_rows(saved):
    text = json.dumps(document(saved))
    for change in (
        lambda stored: stored["records"]["formula"].update(n_rows=HUGE),
        lambda stored: stored["rows"]["data"].update(row_labels=["range_index", None, 0, HUGE, 1]),
    ):
        stored = json.loads(text)
        change(stored)
        write_document(saved, stored)
        refused(saved, "differ in the number of rows")
