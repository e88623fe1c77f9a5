"""What a file's name says of its part in a pool."""

import re

from equipoise.pipeline.formats.sources.compression import SUFFIXES

_TARS = rf"tar(?:{SUFFIXES})?|tgz|tzst|txz|tbz2?"
_TABLES = rf"(?:parquet|pq|arrow|feather|csv|tsv|jsonl|ndjson)(?:{SUFFIXES})?"

TAR = re.compile(rf"(?i)\.(?:{_TARS})$")
TABLE = re.compile(rf"(?i)\.(?:{_TABLES}|gz)$")
# clip-retrieval numbers its tables as it does its vectors.
CLIP_RETRIEVAL_TABLE = re.compile(r"/metadata(_\d+)\.parquet$")
# What the writers of pools leave beside them.
SIDE_FILE = re.compile(
    r"(_stats\.json|\.np[yz]|/sizes\.json|/__len__|/_SUCCESS|/(?i:readme|license)[^/]*"
    r"|/(state|dataset_info|dataset_dict)\.json|/_(common_)?metadata|/_(started|committed)_\d+"
    # What COCO and Flickr8k have beside their captions.
    r"|/(instances|person_keypoints|stuff|panoptic|image_info)_[\w-]+\.json|\.lemma\.token\.txt)$"
)
HIDDEN = re.compile(r"/(\.|__MACOSX/|~\$)")
_UNFINISHED = "tmp|temp|partial|incomplete|inprogress|crdownload"
TEMPORARY = re.compile(
    rf"(?i)/(_temporary|_te?mp[^/]*|[^/]+\.(?:{_UNFINISHED}))/"
    rf"|(\.(?:{_UNFINISHED}|part|bak)|~)$"
    rf"|(\.(?:{_UNFINISHED})(?:[-.][\w-]+)?|/_te?mp[^/]*)\.(?:{_TARS}|{_TABLES})$"
    # What Hugging Face's `map` and `filter` keep beside a dataset.
    r"|/cache-[0-9a-f]+[^/]*\.arrow$"
)
# The logs of Delta Lake and Iceberg, which say which of a table's files still count.
TABLE_LOG = re.compile(r"/_delta_log/|/metadata/[^/]+\.metadata\.json$")
IMAGE_FOLDER = re.compile(r"(?i)((image|img|photo|picture|jpe?g)s?([-_ ]?\d+(px)?)?|_dataset)$")
CAPTION_FOLDER = re.compile(r"(?i)(caption|te?xt|prompt|description|annotation|meta|metadata)s?$")


def folder_of(url: str) -> str:
    return url.rpartition("/")[0]


def base_name(url: str) -> str:
    return url.rpartition("/")[2]


def stem_of(url: str) -> str:
    return url.rpartition(".")[0]
