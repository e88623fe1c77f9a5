"""`--clean`: undoes what the web and other tools did to captions. Only suspects reach Python."""

import re
from urllib.parse import unquote_to_bytes

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from equipoise.core.compiled import Array

# Only HTML's own tags, so that `<PERSON>` and `<3` stay.
_INLINE = "a|abbr|b|big|cite|code|em|font|i|mark|s|small|span|strike|strong|sub|sup|u|wbr"
_BLOCK = (
    "blockquote|body|br|center|dd|div|dl|dt|figcaption|figure|h[1-6]|hr|html|iframe|img|li|ol|p"
    "|pre|section|table|tbody|td|th|thead|tr|ul"
)
_ATTRIBUTES = r"(?:\s+[\w:-]+\s*=[^<>]{0,2000})?\s*/?>"
_INLINE_TAG = re.compile(rf"(?i)</?(?:{_INLINE}){_ATTRIBUTES}")
_BLOCK_TAG = re.compile(
    rf"(?i)<!--[^<>]*-->|<(script|style)\b[^<>]*>[^<]*</\1>|</?(?:{_BLOCK}){_ATTRIBUTES}"
)
# The special tokens of language models and of tools for their data. Placeholders for words, such
# as `<PERSON>` and `<FIRST_NAME>`, are in capitals and stay.
MARKER = "|".join(
    [
        r"<[|｜][^\s<>]{1,40}[|｜]>",
        r"</?[a-z0-9]*_[a-z0-9_]{1,40}>",
        r"</?(?i:(?:image|img|video|audio)(?:[ _-]?(?:[0-9]+|here|token|context|placeholder))?)>",
        r"<(?i:pad|unk|bos|eos|sos|eoc|sep|cls|mask|start|end)>|<(?:lora|lyco|hypernet):[^<>]+>",
        r"\[/?(?:CLS|SEP|PAD|UNK|MASK|BOS|EOS|IMG|INST)\]",
    ]
)
_MARKER = re.compile(MARKER)
_PERCENT_RUN = re.compile(r"(?:%[0-9A-Fa-f]{2})+")
# Forms write `+` for a space. `C++` and `1+1` are not that.
_FORM_ENCODED = re.compile(r"(?=.*[^\W\d])(?!.*\+\+(?!\w))\S*[^\s+]\+\S*[^\s+]\+?")
_SUSPECT = "|".join(
    [
        r"&#?\w+;",
        r"<[/!|｜\w]|\[/?[A-Z]{3,4}\]",
        r"%[0-9A-Fa-f]{2}",
        r"^\S+\+\S+$",
        # The start of a UTF-8 character, as Western, Mac and Cyrillic code pages show it.
        r"[Â-ôĂĹ√¬‚РСв][^\x00-\x7fа-я]|[ÂÃ] |[\x{80}-\x{9f}]",
    ]
)
# Escapes of escapes, as in `&amp;amp;`.
_LAYERS = 4


def clean(caption: str) -> str:
    import ftfy

    if _FORM_ENCODED.fullmatch(caption):
        caption = caption.replace("+", " ")
    for _ in range(_LAYERS):
        before = caption
        caption = ftfy.fixes.unescape_html(_PERCENT_RUN.sub(_unquoted, caption))
        caption = _without_tags(caption if caption.isascii() else ftfy.fix_encoding(caption))
        if caption == before:
            break
    return caption


def _unquoted(run: re.Match[str]) -> str:
    """`50%de` and `5%10` spell no printable UTF-8, so they stay."""
    try:
        text = unquote_to_bytes(run[0]).decode()
    except UnicodeError:
        return run[0]
    return run[0] if re.search("[\0-\x08\x0e-\x1f\x7f]", text) else text


def _without_tags(caption: str) -> str:
    bare = _MARKER.sub(" ", caption)
    bare = _INLINE_TAG.sub("", _BLOCK_TAG.sub(" ", bare)) if "<" in bare else bare
    return caption if bare == caption else " ".join(bare.split())


def suspects(captions: pa.Array) -> Array:
    found = pc.match_substring_regex(captions, _SUSPECT).fill_null(False)
    return np.asarray(found.to_numpy(zero_copy_only=False))


def clean_all(captions: pa.Array) -> pa.Array:
    if not (rows := suspects(captions)).any():
        return captions
    cleaned = pa.array(map(clean, captions.filter(rows).to_pylist()), captions.type)
    return pc.replace_with_mask(captions, rows, cleaned)
