import tarfile

import pytest

from equipoise.pipeline.formats.archives.headers import list_members
from support.pools import tar_bytes, write


def linked_content(path):
    with open(path, "rb") as file:
        listing, content = list_members(file.fileno()), path.read_bytes()
    members = zip(listing.names, listing.offsets, listing.sizes, strict=True)
    return [content[offset : offset + size] for name, offset, size in members if name == "b.jpg"]


def link(kind):
    member = tarfile.TarInfo("b.jpg")
    member.type, member.linkname = kind, "a.jpg"
    return member


@pytest.mark.parametrize("kind", [tarfile.LNKTYPE, tarfile.SYMTYPE])
def test_in_joined_tars_a_link_takes_the_latest_member_before_it(tmp_path, kind):
    contents = [b"first", b"second", b"third"]
    joined = b"".join(tar_bytes([("a.jpg", each), link(kind)]) for each in contents)
    assert linked_content(write(tmp_path / "0.tar", joined)) == contents


def test_a_symbolic_link_may_come_before_its_target(tmp_path):
    members = [link(tarfile.SYMTYPE), ("a.jpg", "later")]
    assert linked_content(write(tmp_path / "0.tar", tar_bytes(members))) == [b"later"]
