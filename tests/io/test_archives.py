import gzip
import io
import tarfile
import zipfile

import numpy as np
import pytest

from crowdsource_core.errors import InputError
from crowdsource_core.io.archives import member_names, read_members

FILES = {"a": np.random.default_rng(0).bytes(5000), "deep/b": b"second"}


def packed(files, kind="gz"):
    content = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in files.items():
                archive.writestr(name, data)
        return content.getvalue()
    with tarfile.open(fileobj=content, mode=f"w:{kind}") as archive:
        for name, data in files.items():
            member = tarfile.TarInfo(name)
            member.size, member.type = (0, tarfile.SYMTYPE) if data is None else (len(data), tarfile.REGTYPE)
            archive.addfile(member, io.BytesIO(data or b""))
    return content.getvalue()


@pytest.mark.parametrize("kind", ["", "gz", "bz2", "xz", "zip"])
def test_each_kind_is_known_by_its_content(tmp_path, kind):
    (path := tmp_path / "download").write_bytes(packed(FILES, kind))
    assert member_names(path) == ["a", "b"]
    assert read_members(path, "b".__eq__) == {"b": b"second"}


def test_the_paths_that_it_names_lead_nowhere(tmp_path, monkeypatch):
    (inner := tmp_path / "inner").mkdir()
    monkeypatch.chdir(inner)
    (path := inner / "t").write_bytes(packed({"../up": b"1", str(tmp_path / "whole"): b"2", "link": None}))
    assert read_members(path, bool) == {"up": b"1", "whole": b"2"}
    assert sorted(tmp_path.rglob("*")) == [inner, path]


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :]


def claiming(size):
    member = tarfile.TarInfo("a")
    member.size = size
    return gzip.compress(member.tobuf())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (packed(FILES)[:3000], "a damaged archive"),
        (flipped(packed(FILES), 3000), "a damaged archive"),
        (packed(FILES, "")[:3000], "a damaged archive"),
        (packed(FILES, "")[:5632], "a damaged archive"),
        (flipped(packed(FILES, ""), 5640), "a damaged archive"),
        (packed(FILES, "zip")[:3000], "a damaged archive"),
        (b"<html>Service unavailable</html>", "neither a folder nor a tar or zip archive"),
        (b"", "neither a folder"),
        (claiming(3 * 10**9), "too large"),
        (packed({"e000/a": b"", "e001/a": b""}), "it holds a twice"),
    ],
    ids=range(10),
)
def test_a_bad_archive_is_named_in_one_line(tmp_path, content, cause):
    (path := tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=f"^{path}: {cause}.*$"):
        read_members(path, bool)
