"""What `train` learns from: features, or shards that it embeds into the model's folder."""

from dataclasses import fields
from typing import Any

from equipoise.core.errors import InputError
from equipoise.core.files import storage
from equipoise.pipeline.scoring.options import ShardOptions
from equipoise.training.config import EmbedConfig, TrainConfig
from equipoise.training.embedding.job import Embedding
from equipoise.training.encoders.encoder import TOWERS, normalised
from equipoise.training.encoders.loading import load_encoder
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

    def features(self) -> Features:
        return self._source if isinstance(self._source, Features) else self._source.run()


def _given_features(config: TrainConfig) -> Features:
    if len(config.source) > 1:
        raise InputError("SOURCE takes one features folder. Embed all the shards into one.")
    features = open_features(config.source[0])
    for tower in TOWERS:
        named, used = (getattr(each, f"{tower}_encoder") for each in (config, features))
        encoder = load_encoder(named, tower, used.fingerprint) if named else None
        if encoder and used.fingerprint not in (
            each.identity.fingerprint for each in (encoder, normalised(encoder))
        ):
            raise InputError(
                f"{features.url} was made with {used.spec}, not {named}. "
                f"Leave out --{tower}-encoder, or train from the shards."
            )
    return features


def _embed_config(config: TrainConfig) -> EmbedConfig:
    if not (config.image_encoder and config.text_encoder):
        raise InputError(
            f"{config.source[0]} holds no features. For a run or a pool, give "
            "--image-encoder and --text-encoder: those to embed it with, or that made its vectors."
        )
    shared = {each.name: getattr(config, each.name) for each in fields(ShardOptions)}
    # The model's folder has been claimed for these shards by the time that this is used.
    shared["overwrite"] = True
    return EmbedConfig(
        shards=config.source,
        image_encoder=config.image_encoder,
        text_encoder=config.text_encoder,
        out=f"{storage.absolute(config.out)}/features",
        **shared,
    )
