"""From a name such as `hf:openai-community/gpt2` to a frozen encoder."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from types import ModuleType

from equipoise.core.errors import InputError, quote
from equipoise.training.encoders import word_ids
from equipoise.training.encoders.encoder import (
    RAW,
    TOWERS,
    UNIT,
    Encoder,
    Identity,
    Tower,
    cause_of,
    normalised,
    scalings,
    unnormalised,
)

# Each library takes seconds to import, so only the family that is asked for is loaded.
_TOWERS = {
    "open_clip": ("image", "text"),
    "timm": ("image",),
    "hf": ("image", "text"),
    "builtin": ("image", "text"),
}


def load_encoders(
    specs: Mapping[Tower, str],
    image_size: int | None = None,
    known_as: Mapping[Tower, str | None] | None = None,
) -> dict[Tower, Encoder]:
    """Load an encoder for each tower. Towers with the same name share one load of the weights.

    `known_as` has the fingerprints in a stored folder. If one is that of an earlier version's
    encoder, that encoder is given, faults and all, since the folder's vectors fit no other.
    """
    encoders: dict[Tower, Encoder] = {}
    for spec in dict.fromkeys(specs.values()):
        towers = [tower for tower in specs if specs[tower] == spec]
        stored = {tower: found for tower in towers if (found := (known_as or {}).get(tower))}
        try:
            loaded = _load(spec, towers, image_size)
        except InputError:
            # Earlier versions took the mean of any text model, even one that is now refused.
            if list(stored) != towers or not (former := _former(spec, None, stored.get("text"))):
                raise
            loaded = {"text": former}
        for tower, fingerprint in stored.items():
            if not is_known_as(loaded[tower], fingerprint):
                loaded[tower] = _former(spec, loaded[tower], fingerprint) or loaded[tower]
        encoders |= loaded
    return {tower: encoders[tower] for tower in specs}


def load_encoder(
    spec: str, tower: Tower, known_as: str | None = None, image_size: int | None = None
) -> Encoder:
    """Load one tower, as `load_encoders` does."""
    return load_encoders({tower: spec}, image_size, {tower: known_as})[tower]


def load_both_towers(spec: str, image_size: int | None = None) -> dict[Tower, Encoder]:
    """Load the image and the text encoder of one image-text model."""
    return load_encoders(dict.fromkeys(TOWERS, spec), image_size)


def reload_encoder(identity: Identity, tower: Tower, moved_to: str | None = None) -> Encoder:
    """Load the very encoder that made some features, at the same revision or from a copy."""
    spec = moved_to or identity.pinned_spec
    if spec == word_ids.SPEC:
        encoder = word_ids.word_id_encoder()
    else:
        encoder = load_encoder(spec, tower, identity.fingerprint, identity.image_size)
    if identity.spec.startswith((UNIT, RAW)):
        encoder = (normalised if identity.spec.startswith(UNIT) else unnormalised)(encoder)
    if encoder.identity.fingerprint != identity.fingerprint:
        raise InputError(
            f"{encoder.spec}: its weights or preprocessing differ from those that made the "
            f"features. Name a copy of the original with --{tower}-encoder."
        )
    return in_precision(encoder, identity.precision)


def in_precision(encoder: Encoder, precision: str) -> Encoder:
    """Return the encoder set to compute in this precision."""
    return encoder if precision == encoder.precision else replace(encoder, precision=precision)


def bytes_to_download(spec: str) -> int:
    """Return how much loading this encoder would download: 0 if it is local or cached.

    It asks the hub, and fetches only the few small files that say what else is needed.
    """
    family, name = _split(spec, ())
    with _explained(spec):
        snapshot = _module(family).snapshot(name)
    return sum(snapshot.missing().values()) if snapshot else 0


def names_a_family(spec: str) -> bool:
    """Say whether a name starts with a family of encoders, such as `hf:`."""
    return spec.startswith(tuple(f"{family}:" for family in _TOWERS))


def _split(spec: str, towers: Sequence[Tower]) -> tuple[str, str]:
    """Split a spec into its family and its name. A bare hub id or folder means `hf:`."""
    is_bare = not names_a_family(spec) and (os.path.exists(spec) or not re.match(r"[\w-]+:", spec))
    family, _, name = ("hf", "", spec) if is_bare else spec.partition(":")
    if family in _TOWERS and name and set(towers) <= set(_TOWERS[family]):
        return family, name
    lacking = [each for each in towers if each not in _TOWERS.get(family, ())] or towers
    raise InputError(f"{quote(spec)} names no {' or '.join(lacking)} encoder. {_advice(towers)}")


def _advice(towers: Sequence[Tower]) -> str:
    able = (f"{family}:" for family, own in _TOWERS.items() if set(towers) <= set(own))
    return f"Start with one of {', '.join(able)} or give a Hugging Face id or a folder."


def _module(family: str) -> ModuleType:
    return import_module(f"{__package__}.{family}_family")


def _load(spec: str, towers: Sequence[Tower], image_size: int | None) -> dict[Tower, Encoder]:
    family, name = _split(spec, towers)
    size = image_size if "image" in towers else None
    try:
        with _explained(spec):
            encoders: dict[Tower, Encoder] = _module(family).load(name, towers, size)
    except InputError as error:
        # A name without an owner may be an architecture of another library.
        if not (names_a_family(spec) or "/" in spec or os.path.exists(spec)):
            raise InputError(f"{error} {_advice(towers)}") from error
        raise
    for each in encoders.values():
        each.network.eval().requires_grad_(False)
    if "image" in encoders:
        encoders["image"] = replace(encoders["image"], corrects_pictures=True, image_size=size)
    return encoders


def is_known_as(encoder: Encoder, fingerprint: str) -> bool:
    """Say whether this is the fingerprint of the encoder, at any scale of its vectors."""
    return any(each.identity.fingerprint == fingerprint for each in scalings(encoder))


def _former(spec: str, present: Encoder | None, fingerprint: str | None) -> Encoder | None:
    """Find what an earlier version made of `spec` that has this fingerprint."""

    def candidates() -> Iterator[Encoder]:
        yield from present.former_selves() if present else ()
        family, name = _split(spec, ())
        if family == "hf" and not (present and present.corrects_pictures):
            with suppress(InputError), _explained(spec):
                released = _module(family).load_as_released(name)
                yield from (released, *released.former_selves())

    if not fingerprint:
        return None
    return next((each for each in candidates() if is_known_as(each, fingerprint)), None)


@contextmanager
def _explained(spec: str) -> Iterator[None]:
    """Turn the libraries' errors into ours."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The libraries report missing weights with a dozen classes.
        raise InputError(
            f"{spec}: cannot load its weights ({cause_of(error)}). Check the name, or give a "
            "local folder."
        ) from error
