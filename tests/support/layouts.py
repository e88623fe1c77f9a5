"""Two captioned images, in the files of each layout that pools come in."""

import base64
import bz2
import gzip
import io
import json
import lzma

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from equipoise.pipeline.formats.sources.compression import zstd
from support.pools import jpeg, tar_bytes, zip_bytes

DOG, CAT = "a dog, on grass", 'a "cat" in a café'
CAPTIONS, IMAGES, NAMES = [DOG, CAT], [jpeg(0), jpeg(1)], ["0.jpg", "1.jpg"]
CODECS = {"gz": gzip.compress, "zst": zstd.compress, "xz": lzma.compress, "bz2": bz2.compress}


def pictures(folder=""):
    return {folder + name: image for name, image in zip(NAMES, IMAGES, strict=True)}


def texts(pattern="{}.txt", encode=str.encode):
    return {pattern.format(number): encode(each) for number, each in enumerate(CAPTIONS)}


def each(make):
    return [make(number, NAMES[number], CAPTIONS[number]) for number in (0, 1)]


def lines(pattern):
    return "".join(each(lambda _, name, caption: pattern.format(name, caption)))


def jsonl(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def parquet(**columns):
    pq.write_table(pa.table(columns), content := io.BytesIO())
    return content.getvalue()


def arrow(table, new=pa.ipc.new_stream, **options):
    content = io.BytesIO()
    with new(content, table.schema, options=pa.ipc.IpcWriteOptions(**options)) as writer:
        writer.write_table(table, max_chunksize=1)
    return content.getvalue()


def tar(files):
    return tar_bytes(sorted(files.items()))


LOOSE = pictures() | texts()
ROWS = each(lambda _, name, caption: {"image": name, "caption": caption})
CSV = pl.DataFrame(ROWS).write_csv()
BASE64 = [base64.b64encode(image).decode() for image in IMAGES]
HUB = pa.table({"image": [{"bytes": each, "path": None} for each in IMAGES], "text": CAPTIONS})
CODED = pa.table({"photo": IMAGES, "text": pa.array(CAPTIONS).dictionary_encode()})
COCO = {
    "info": {"description": "a set"},
    "licenses": [{"id": number} for number in range(8)],
    "annotations": each(lambda n, _, text: {"id": 9 - n, "image_id": n, "caption": text})[::-1],
    "images": each(lambda number, name, _: {"id": number, "file_name": name}),
}
KARPATHY = each(
    lambda number, name, caption: {
        "filepath": f"part{number}",
        "filename": name,
        "split": "train",
        "sentences": [{"tokens": ["a"], "raw": caption}],
    }
)
LLAVA = each(
    lambda number, name, caption: {
        "id": number,
        "image": name,
        "conversations": [{"from": "human", "value": "<image>"}, {"from": "gpt", "value": caption}],
    }
)

LAYOUTS = {
    "JSON array": {"a.json": json.dumps(ROWS, indent=1), **pictures()},
    "JSON array from Windows": {"a.json": json.dumps(ROWS).encode("utf-16"), **pictures()},
    "JSON objects in a row": {
        "a.json": "".join(json.dumps(r, indent=1) for r in ROWS),
        **pictures(),
    },
    "JSON under a name": {"a.json": json.dumps({"title": "x", "data": ROWS}), **pictures()},
    "JSON by column": {"a.json": json.dumps({"image": NAMES, "text": CAPTIONS}), **pictures()},
    "JSON from pandas": {
        "a.json": json.dumps({"image": dict(enumerate(NAMES)), "text": dict(enumerate(CAPTIONS))}),
        **pictures(),
    },
    "LLaVA": {"chat.json": json.dumps(LLAVA), "images.zip": zip_bytes(pictures())},
    "kohya": {
        "meta.json": json.dumps({n: {"caption": c, "tags": "x"} for n, c in enumerate(CAPTIONS)}),
        **pictures("train_data/"),
    },
    "kohya with words as names": {
        "meta.json": json.dumps({"dog": {"caption": DOG}, "title": {"caption": CAT}}),
        "dog.png": IMAGES[0],
        "title.jpg": IMAGES[1],
    },
    "name, comma and caption": {"captions.txt": lines("{},{}\n"), **pictures()},
    "captions below images": pictures() | texts("captions/{}.txt"),
    "base64 as bytes": {"a.parquet": parquet(jpg=list(map(str.encode, BASE64)), text=CAPTIONS)},
    "bytes in a struct": {"a.parquet": parquet(a=[{"b": each} for each in IMAGES], text=CAPTIONS)},
    "captions by name": {"a.json": json.dumps(dict(each(lambda _, *pair: pair))), **pictures()},
    "COCO": {
        "annotations/captions_val2017.json": json.dumps(COCO),
        "annotations/instances_val2017.json": "{}",
        "train2017/0.jpg": jpeg(5),
        **pictures("val2017/"),
    },
    "COCO as downloaded": {
        "annotations_trainval2017.zip": zip_bytes(
            {"annotations/captions_val.json": json.dumps(COCO)}
        ),
        "val.zip": zip_bytes(pictures("val/")),
    },
    "Karpathy": {
        "dataset.json": json.dumps({"images": KARPATHY, "dataset": "coco"}),
        "images/part0/0.jpg": IMAGES[0],
        "images/part1/1.jpg": IMAGES[1],
    },
    "Flickr8k": {
        "Flickr8k_text/Flickr8k.token.txt": lines("{}#0\t{}\n"),
        "Flickr8k_text/Flickr8k.lemma.token.txt": lines("{}#0\t{}\n"),
        "Flickr8k_text/Flickr_8k.trainImages.txt": "\n".join(NAMES),
        "Flickr8k_text/ExpertAnnotations.txt": "0.jpg\t1.jpg#2\t1\t1\n",
        **pictures("Flicker8k_Dataset/"),
    },
    "Flickr30k on Kaggle": {
        "results.csv": "image_name| comment_number| comment\n" + lines("{}| 0| {}\n"),
        **pictures("flickr30k_images/flickr30k_images/"),
    },
    "name and caption": {"captions.txt": lines("{}#enc#0 {}\r\n"), **pictures()},
    "captions.txt": {"captions.txt": CSV, "notes.txt": "my dog\nmy cat\n", **pictures("Images/")},
    "prompt": {"m.jsonl": jsonl(each(lambda _, n, c: {"file_name": n, "prompt": c})), **pictures()},
    "sibling folders": pictures("images/")
    | texts("text/{}.txt")
    | texts("labels/{}.txt", lambda _: "0"),
    "sibling trees": pictures("images/train/") | texts("captions/train/{}.caption"),
    "compressed caption files": pictures()
    | texts("{}.txt.gz", lambda c: gzip.compress(c.encode())),
    "save_to_disk": {
        "train/data-00000-of-00001.arrow": arrow(HUB),
        "train/cache-0123abcd.arrow": arrow(HUB),
        "train/state.json": "{}",
        "dataset_dict.json": "{}",
    },
    "Arrow with a dictionary": {"a.arrow": arrow(CODED, compression="zstd")},
    "Feather": {"a.feather": arrow(CODED, pa.ipc.new_file, compression="lz4")},
    "Arrow from polars": {"a.arrow": pl.DataFrame(CODED).write_ipc(None).getvalue()},
    "zip": {"a.zip": zip_bytes({**LOOSE, "__MACOSX/._0.jpg": "x"})},
    "zip from Windows": {"a.ZIP": zip_bytes({"a\\captions.csv": CSV, **pictures("a\\Images\\")})},
    "zip of a tar": {"a.zip": zip_bytes({"0.tar": tar(LOOSE)})},
    "zip of Parquet": {"a.zip": zip_bytes({"0.parquet": parquet(jpg=IMAGES, text=CAPTIONS)})},
    **{f"tar in {name}": {f"0.tar.{name}": pack(tar(LOOSE))} for name, pack in CODECS.items()},
    "CSV in zstd": {"a.csv.zst": zstd.compress(CSV.encode()), **pictures()},
    "gzipped members": {"0.tar": tar({f"{n}.gz": gzip.compress(c) for n, c in LOOSE.items()})},
    "bytes of any name": {"a.parquet": parquet(path=NAMES, content=IMAGES, text=CAPTIONS)},
    "lists of images": {"a.parquet": parquet(images=[[each] for each in IMAGES], text=CAPTIONS)},
    "lists of paths": {
        "a.jsonl": jsonl(each(lambda _, n, c: {"images": [n], "text": c})),
        **pictures(),
    },
    "base64": {"a.tsv": "".join(each(lambda n, _, caption: f"{n}\t{BASE64[n]}\t{caption}\n"))},
    "data URLs": {
        "a.jsonl": jsonl(
            each(lambda n, _, c: {"src": f"data:image/jpeg;base64,{BASE64[n]}", "alt": c})
        )
    },
}
