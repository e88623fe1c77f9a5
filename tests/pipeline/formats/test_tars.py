import codecs
import gzip
import json
import tarfile

import pytest

from equipoise.pipeline import InputError
from equipoise.pipeline.formats.archives import tar
from support import pools
from support.pools import curate_in, jpeg, tar_bytes, write, written
from support.reading import Reading

CLEAN = [("a.jpg", jpeg(1)), ("a.txt", "a dog"), ("b.jpg", jpeg(2)), ("b.txt", "a cat é")]


def special(name, kind, target=""):
    header = tarfile.TarInfo(name)
    header.type, header.linkname = kind, target
    return header


def renamed(change):
    return [(change(name), content) for name, content in CLEAN]


def with_captions(encode):
    return [(name, encode(each) if name.endswith("txt") else each) for name, each in CLEAN]


SAME_AS_CLEAN = {
    "macOS members": tar_bytes(
        [("._a.jpg", b"x"), *CLEAN, ("__MACOSX/b.jpg", b"x"), (".DS_Store", b"")]
    ),
    "PAX long names": tar_bytes(renamed(lambda name: "ü" * 150 + name)),
    "GNU long names": tar_bytes(renamed(lambda name: "x" * 300 + name), tarfile.GNU_FORMAT),
    "ustar prefix": tar_bytes(renamed(lambda name: "d" * 120 + "/" + name), tarfile.USTAR_FORMAT),
    "folders": tar_bytes([special("./v1.0", tarfile.DIRTYPE), *renamed("./v1.0/{}".format)]),
    "upper case": tar_bytes(renamed(str.upper)),
    "compound extensions": tar_bytes(renamed(lambda name: name.replace(".jpg", ".image.jpg"))),
    "dots in keys": tar_bytes(renamed("img.2020.{}".format)),
    "gzip": gzip.compress(tar_bytes(CLEAN)),
    "members apart": tar_bytes([CLEAN[0], CLEAN[2], CLEAN[3], CLEAN[1]]),
    "hard link": tar_bytes(
        [("blob", jpeg(1)), special("a.jpg", tarfile.LNKTYPE, "blob"), *CLEAN[1:]]
    ),
    "symbolic link": tar_bytes(
        [special("a.jpg", tarfile.SYMTYPE, "x/../blob"), *CLEAN[1:], ("blob", jpeg(1))]
    ),
    "joined with cat": tar_bytes(CLEAN[:2]) + tar_bytes(CLEAN[2:]),
    "a key used twice": tar_bytes(renamed(lambda name: "a" + name[1:])),
    "a readme": tar_bytes([("README.md", "hello"), *CLEAN]),
    "CRLF and a mark": tar_bytes(
        with_captions(lambda text: codecs.BOM_UTF8 + text.encode() + b"\r\n")
    ),
    "UTF-16": tar_bytes(with_captions(lambda text: text.encode("utf-16"))),
    "names that climb": tar_bytes(renamed("../../{}".format)),
}


@pytest.mark.parametrize("kind", SAME_AS_CLEAN)
def test_an_ordinary_tar_gives_the_samples_of_a_clean_one(tmp_path, kind):
    run = curate_in(tmp_path, write(tmp_path / "in/0.tar", SAME_AS_CLEAN[kind]))
    samples = sorted(written(run), key=lambda sample: sample["key"])
    keys = [sample.pop("key") for sample in samples]
    assert run.counts["read"] == 2
    assert samples == [
        {"jpg": jpeg(1), "txt": b"a dog"},
        {"jpg": jpeg(2), "txt": "a cat é".encode()},
    ]
    assert not set("./") & set("".join(keys))


def test_a_tar_is_known_by_its_content(tmp_path):
    assert Reading(write(tmp_path / "shard.bin", SAME_AS_CLEAN["gzip"])).keys == ["a", "b"]


def test_a_caption_with_a_compound_extension_is_found(tmp_path):
    members = [CLEAN[0], ("a.jpg.txt", "a dog")]
    assert Reading(write(tmp_path / "0.tar", tar_bytes(members))).captions == ["a dog"]


def test_other_members_travel_with_their_sample(tmp_path):
    members = [*CLEAN[:2], ("a.seg.PNG", b"mask"), ("a.cls", b"7"), ("a.npy", b"")]
    (sample,) = written(curate_in(tmp_path, write(tmp_path / "0.tar", tar_bytes(members))))
    assert (sample["seg.png"], sample["cls"], sample["npy"]) == (b"mask", b"7", b"")


def test_the_same_key_in_two_shards_is_two_samples(tmp_path):
    write(tmp_path / "in/0.tar", tar_bytes(CLEAN[:2]))
    write(tmp_path / "in/1.tar", tar_bytes([("a.jpg", jpeg(2)), ("a.txt", "a cat")]))
    samples = written(curate_in(tmp_path, tmp_path / "in"))
    assert {sample["txt"]: sample["jpg"] for sample in samples} == {
        b"a dog": jpeg(1),
        b"a cat": jpeg(2),
    }
    assert len({sample["key"] for sample in samples}) == 2


def test_incomplete_samples_are_counted_and_a_json_caption_is_found(tmp_path):
    members = [
        ("a.txt", "no image"),
        ("b.jpg", jpeg(1)),
        *[("c.jpg", jpeg(2)), ("c.json", '{"Caption": "from json", "score": NaN}')],
        *[("d.jpg", jpeg(3)), ("d.txt", " \n")],
        *[("e.jpg", b""), ("e.txt", "empty image")],
        *[("f.jpg", jpeg(4)), ("f.json", '{"captions": ["one", null, "half \\ud83d"]}')],
    ]
    read = Reading(write(tmp_path / "0.tar", tar_bytes(members)))
    assert list(zip(read.captions, read.dropped, strict=True)) == [
        ("no image", "no_image"),
        (None, "no_caption"),
        ("from json", None),
        (" ", "empty_caption"),
        ("empty image", "no_image"),
        ("one", None),
        (None, "empty_caption"),
        ("half \ufffd", None),
    ]


def test_a_caption_path_goes_through_lists(tmp_path):
    document = json.dumps({"sentences": [{"raw": "one"}, {"raw": "two"}]})
    path = write(tmp_path / "0.tar", tar_bytes([*CLEAN[:2], ("a.json", document)]))
    assert Reading(path, caption="json.sentences.raw").captions == ["one", "two"]
    assert Reading(path, caption="json.sentences.1.raw").captions == ["two"]


def test_an_empty_tar_holds_no_samples(tmp_path):
    write(tmp_path / "0.tar", tar_bytes([]))
    write(tmp_path / "1.tar", tar_bytes(CLEAN))
    assert Reading(tmp_path).keys == ["a", "b"]


WHOLE = tar_bytes(CLEAN, tarfile.USTAR_FORMAT)
SECOND_CAPTION = WHOLE.index(b"b.txt")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WHOLE[: SECOND_CAPTION + 515], "cut short inside a member.*b.txt"),
        (WHOLE[: SECOND_CAPTION - 700], "cut short inside a member.*b.jpg"),
        (WHOLE[:SECOND_CAPTION] + bytes(2 << 20), "a download that did not finish"),
        (WHOLE[:SECOND_CAPTION], "no end-of-archive mark"),
        (WHOLE.replace(b"b.txt", b"B.txt"), f"byte {SECOND_CAPTION:,}: this is not a tar header"),
        (gzip.compress(WHOLE, 0)[: SECOND_CAPTION + 100], "cut gzip data"),
        (tar_bytes([*CLEAN[:3], ("b.txt", b"caf\xe9")]), "sample 'b'.*not UTF-8.*--encoding"),
        (tar_bytes([*CLEAN[:3], ("b.json", "{")]), "sample 'b'.*not valid JSON"),
        (tar_bytes([*CLEAN[:3], ("b.json", "[" * 200 + "]" * 200)]), "nested deeper than"),
        (tar_bytes([*CLEAN[:3], ("b.txt", "x" * (2**20 + 1))]), "over the limit of 1 MiB"),
        (tar_bytes([*CLEAN[:3], ("b" * 5000 + ".txt", "x")]), "name is over the limit of 4 KiB"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "",
)
def test_damage_stops_the_job_or_with_skip_bad_is_counted(tmp_path, content, message):
    path = write(tmp_path / "0.tar", content)
    with pytest.raises(InputError, match=f"0.tar.*{message}.*--skip-bad"):
        Reading(path)
    read = Reading(path, skip_bad=True)
    assert (read.keys, read.dropped) == (["a", "b"], [None, "damaged"])
    assert read.losses


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "the file is empty"),
        (b"<html>404</html>" * 99, "not a tar header"),
        (b"PK\x03\x04" + bytes(999), "zip archive"),
        (tar_bytes([*CLEAN, ("a.jpg", jpeg(3))]), "occur twice"),
    ],
    ids=["empty", "html", "zip", "repeat"],
)
def test_what_is_not_a_sound_tar_is_named(tmp_path, content, message):
    with pytest.raises(InputError, match=f"0.tar.*{message}"):
        Reading(write(tmp_path / "0.tar", content))


def test_a_gzip_bomb_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("equipoise.pipeline.limits.EXPANSION_FLOOR_BYTES", 1 << 20)
    with pytest.raises(InputError, match="over 100 times its size"):
        Reading(write(tmp_path / "0.tar.gz", gzip.compress(bytes(4 << 20))))


def test_a_member_past_the_size_limit_is_refused_unread(tmp_path):
    header = tarfile.TarInfo("a.jpg")
    header.size = 1 << 40
    with pytest.raises(InputError, match="member is over the limit of 1 GiB"):
        Reading(write(tmp_path / "0.tar", header.tobuf(tarfile.GNU_FORMAT) + bytes(1024)))


def test_a_named_code_page_decodes_captions(tmp_path):
    path = write(tmp_path / "0.tar", tar_bytes([CLEAN[0], ("a.txt", "пёс".encode("cp1251"))]))
    assert Reading(path, encoding="cp1251").captions == ["пёс"]


def test_a_huge_tar_is_split_without_parting_a_sample_or_a_link(tmp_path, monkeypatch):
    members = [member for number in range(60) for member in pools.sample(number)]
    members.insert(100, members.pop(62))
    members[150] = special(members[150][0], tarfile.LNKTYPE, members[120][0])
    path = write(tmp_path / "0.tar", tar_bytes(members))
    whole = Reading(path, hash_images=True)
    monkeypatch.setattr(tar, "TASK_BYTES", 100_000)
    split = Reading(path, hash_images=True)
    assert (whole.pieces, split.pieces > 10) == (1, True)
    ignoring_place = [
        [{**pair, "piece": 0, "item": 0} for pair in each.pairs] for each in (whole, split)
    ]
    assert ignoring_place[0] == ignoring_place[1]


def test_the_scan_reads_no_image_bytes(tmp_path):
    def bytes_read():
        with open("/proc/self/io") as counters:
            return int(counters.readline().split()[1])

    members = [
        each for key in range(20) for each in ((f"{key}.jpg", bytes(500_000)), (f"{key}.txt", "x"))
    ]
    path = write(tmp_path / "0.tar", tar_bytes(members))
    Reading(path)
    before = bytes_read()
    Reading(path)
    assert bytes_read() - before < 100_000


@pytest.mark.slow
def test_shards_from_other_tools_are_read(shared):
    macos = Reading(shared / "data/foreign-shards/macos.tar")
    cc12m = Reading(shared / "data/foreign-shards/cc12m.tar", where="original_width > 1000")
    assert (macos.keys, macos.dropped) == (["0"], [None])
    assert len(cc12m.keys) == 32
    assert cc12m.captions[0] == "Red Square is a city square in Moscow, Russia."
    assert cc12m.dropped[:2] == [None, "where"]
