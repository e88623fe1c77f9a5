"""Flickr8k's training photos, in the order of its own list of them."""

import json
import tarfile
from dataclasses import dataclass


@dataclass
class Photo:
    jpeg: bytes
    captions: list[str]


def photos(shared, count):
    found = []
    for shard in sorted((shared / "data/flickr8k/pool").glob("*.tar")):
        if len(found) < count:
            with tarfile.open(shard) as tar:
                members = {each.name: tar.extractfile(each).read() for each in tar}
            keys = [name.removesuffix(".jpg") for name in members if name.endswith(".jpg")]
            found += [
                Photo(members[f"{key}.jpg"], json.loads(members[f"{key}.json"])["captions"])
                for key in keys
            ]
    return found[:count]
