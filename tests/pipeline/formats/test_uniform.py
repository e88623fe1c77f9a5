import gzip
import json
import random

import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.archives import tar
from support.pools import jpeg, tar_bytes, uid, write
from support.reading import Reading

ODD = {
    "txt": [
        *("", " ", "é\n\n", "a\r\nb\r\n", "\ufeffa", "a\x00b", "BZh dog", "P*M\x18"),
        *(b"\xff\xfea\x00", b"caf\xe9", gzip.compress(b"a dog")),
    ],
    "json": ["", "{", "[1]", '{"uid": 7}', '{"uid": "é"}', '{"uid": "a", "n": NaN}', "{}", b"\xff"],
    "jpg": [b"", b"<html>"],
}


def members(rng):
    order = rng.sample(["jpg", "json", "txt", "cls"], 4)[: rng.choice([3, 4, 4])]
    folder, found = rng.choice(["", "", "a/", "./a.b/", "__MACOSX/"]), []
    for n in range(4):
        usual = {"jpg": jpeg(n), "json": json.dumps({"uid": uid(n), "n": n}), "txt": f"dog {n}\n"}
        found += [[f"{folder}{n}.{name}", usual.get(name, "1")] for name in order]
    one, change = rng.choice(found), rng.randrange(10)
    if change < 4:
        one[1] = rng.choice(ODD.get(one[0].rpartition(".")[2], [""]))
    elif change == 4:
        one[0] = rng.choice([one[0].upper(), f"{one[0]}.gz", f"x{one[0]}", ".hidden", "README"])
    elif change == 5:
        found = rng.choice([found * 2, found[1:], rng.sample(found, len(found))])
    return found


def outcome(path, options):
    try:
        read = Reading(path, **options)
    except InputError as error:
        return str(error)
    return ascii(read.pairs), read.notes


@pytest.mark.parametrize("options", [{}, {"where": "n > 1", "skip_bad": True}, {"kept": ("n",)}])
@pytest.mark.slow
def test_reading_by_column_gives_what_reading_by_sample_does(tmp_path, monkeypatch, options):
    quick, taken = tar.read_uniform, []

    def watched(*arguments):
        taken.append(quick(*arguments))
        return taken[-1]

    for seed in range(150):
        path = write(tmp_path / "0.tar", tar_bytes(members(random.Random(seed))))
        monkeypatch.setattr(tar, "read_uniform", watched)
        found = outcome(path, options)
        monkeypatch.setattr(tar, "read_uniform", lambda *_: None)
        assert found == outcome(path, options), seed
    assert 30 < taken.count(None) < 120
