"""What `train` learns from: features, or shards that it embeds into the model's folder."""

from dataclasses import fields
from typing import Any

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.pipeline.scoring.options import EncoderOptions, ShardOptions
from equipoise.training.config import EmbedConfig, TrainConfig
from equipoise.training.embedding.job import Embedding
from equipoise.training.encoders.encoder import Identity, Tower
from equipoise.training.encoders.loading import is_known_as, load_encoders
from equipoise.training.features import FEATURES, Features, open_features
from equipoise.training.model import MODEL


class Source:
    """Known by `identity` before any work, so that a folder of other data is refused at once."""

    def __init__(self, config: TrainConfig) -> None:
        self._source: Features | Embedding
        self.identity: dict[str, Any]
        if any(FEATURES.holds(storage.absolute(each)) for each in config.source[:2]):
            self._source = _given_features(config)
            self.identity = {"features": self._source.digest}
        else:
            earlier = None if config.overwrite else MODEL.read_job(storage.absolute(config.out))
            self._source = Embedding(_embed_config(config), earlier)
            self.identity = self._source.identity

    def changed_image(self) -> str | None:
        """Name an image file that is not the one that was embedded into the model's folder."""
        source = self._source
        return source.pool.changed_image(source.out) if isinstance(source, Embedding) else None

    def features(self) -> Features:
        """Return the features, embedding the shards first if necessary."""
        return self._source if isinstance(self._source, Features) else self._source.run()


def _given_features(config: TrainConfig) -> Features:
    if len(config.source) > 1:
        raise InputError("SOURCE takes one features folder. Embed all the shards into one.")
    features = open_features(config.source[0])
    used: dict[Tower, Identity] = {"image": features.image_encoder, "text": features.text_encoder}
    if config.image_size not in (None, size := used["image"].image_size):
        raise InputError(
            f"{features.url} was not made with --image-size {config.image_size}. "
            "Leave it out, or train from the shards."
        )
    named, known_as = config.encoders(), {tower: used[tower].fingerprint for tower in used}
    for tower, encoder in load_encoders(named, size, known_as).items():
        if not is_known_as(encoder, known_as[tower]):
            flag = "--model" if config.model else f"--{tower}-encoder"
            raise InputError(
                f"{features.url} was made with {used[tower].pinned_spec}, not {named[tower]}. "
                f"Leave out {flag}, or train from the shards."
            )
    return features


def _embed_config(config: TrainConfig) -> EmbedConfig:
    if len(config.encoders()) < 2:
        raise InputError(
            f"{config.source[0]} holds no features. For a run or a pool, give --model, or "
            "--image-encoder and --text-encoder: those to embed it with, or that made its vectors."
        )
    options = fields(EncoderOptions) + fields(ShardOptions)
    shared = {each.name: getattr(config, each.name) for each in options}
    # The model's folder has been claimed for these shards by the time that this is used.
    shared["overwrite"] = True
    return EmbedConfig(
        shards=config.source,
        out=f"{storage.absolute(config.out)}/features",
        **shared,
    )
