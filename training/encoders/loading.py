"""From a name such as `hf:gpt2` to a frozen encoder."""

from dataclasses import replace
from importlib import import_module

from equipoise.core.errors import InputError, quote
from equipoise.training.encoders.encoder import UNIT, Encoder, Identity, Tower, normalised

# Each library takes seconds to import, so only the family that is asked for is loaded.
_TOWERS = {
    "open_clip": ("image", "text"),
    "timm": ("image",),
    "hf": ("text",),
    "builtin": ("image", "text"),
}


def load_encoder(spec: str, tower: Tower, known_as: str | None = None) -> Encoder:
    """Given the fingerprint in a folder of the first release, the encoder as it was then, faults
    and all, since that folder's vectors and heads fit no other."""
    encoder = replace(_load(spec, tower), corrects_pictures=tower == "image")
    if known_as is None or known_as == encoder.identity.fingerprint:
        return encoder
    former = (each for each in encoder.former_selves() if each.identity.fingerprint == known_as)
    return next(former, encoder)


def _load(spec: str, tower: Tower) -> Encoder:
    family, _, name = spec.partition(":")
    if tower not in _TOWERS.get(family, ()) or not name:
        prefixes = ", ".join(f"{each}:" for each, towers in _TOWERS.items() if tower in towers)
        raise InputError(f"{quote(spec)} names no {tower} encoder. Start with one of {prefixes}")
    module = import_module(f"{__package__}.{family}_family")
    try:
        encoder: Encoder = module.load(name, tower)
    except InputError:
        raise
    except Exception as error:  # The libraries report missing weights with a dozen classes.
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{spec}: cannot load its weights ({cause}). Check the name, or give a local folder."
        ) from error
    encoder.network.eval().requires_grad_(False)
    return encoder


def reload_encoder(identity: Identity, tower: Tower, moved_to: str | None = None) -> Encoder:
    """The very encoder that made some features, possibly from another place."""
    encoder = load_encoder(
        moved_to or identity.spec.removeprefix(UNIT), tower, identity.fingerprint
    )
    encoder = normalised(encoder) if identity.spec.startswith(UNIT) else encoder
    if encoder.identity.fingerprint != identity.fingerprint:
        raise InputError(
            f"{encoder.spec}: its weights or preprocessing differ from those that made the "
            f"features. Name a copy of the original with --{tower}-encoder."
        )
    return in_precision(encoder, identity.precision)


def in_precision(encoder: Encoder, precision: str) -> Encoder:
    return encoder if precision == encoder.precision else replace(encoder, precision=precision)
