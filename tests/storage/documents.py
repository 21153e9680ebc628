"""Look inside a saved file, and change it."""

import json
import zipfile

DOCUMENT = "sdlearn.json"


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def document(path):
    return json.loads(members(path)[DOCUMENT])


def write_members(path, contents):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in contents.items():
            archive.writestr(name, content)


def write_document(path, changed):
    write_members(path, members(path) | {DOCUMENT: json.dumps(changed)})


def tagged(node, tag):
    """Every value with this tag, outermost first."""
    if isinstance(node, list) and node[:1] == [tag]:
        yield node
    if isinstance(node, list | dict):
        for one in node.values() if isinstance(node, dict) else node:
            yield from tagged(one, tag)
