"""Where a job's vectors come from: the pool's own files, or encoders that are loaded if needed."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from functools import cached_property

from equipoise.core.errors import InputError
from equipoise.core.execution.engine import Engine
from equipoise.core.execution.start import start_worker_engine
from equipoise.core.output.folder import Record
from equipoise.core.output.work import WorkFolder
from equipoise.pipeline.pools.part import Part
from equipoise.pipeline.scoring.config import ScoreConfig
from equipoise.pipeline.scoring.encoder import EncodedParts, PoolEncoder, load_pool_encoder
from equipoise.pipeline.scoring.options import TOWERS, Tower

# The names in a record of which vectors a scorer used.
VECTOR_SETTINGS = ("vectors", "precision", "image_size", "image_encoder", "text_encoder")


class VectorSource:
    """Encodes each tower of the pool when a scorer first needs it, unless the pool has vectors."""

    def __init__(self, config: ScoreConfig, parts: list[Part], is_large: bool) -> None:
        self._config, self._parts, self._is_large = config, parts, is_large
        # The names of the pool's own image and text vectors, if those are used.
        self.own = [tower.name for tower in next(iter(parts[0].towers.values()), ())]
        self.encoded: dict[Tower, EncodedParts] = {}
        if self.own and config.asks_to_encode and not config.has_examples:
            raise InputError(
                "The pool has vectors and no images to encode. Leave out --model, the encoders "
                "and --image-size."
            )

    @cached_property
    def encoder(self) -> PoolEncoder:
        """The encoders that the options name, or else the default model."""
        return load_pool_encoder(self._config)

    @cached_property
    def settings(self) -> Record:
        """What tells these vectors from others. It loads any encoder that is named."""
        config = self._config
        found = dict.fromkeys(VECTOR_SETTINGS) | {"vectors": config.vectors, "precision": "auto"}
        if self.own:
            return found
        named = self.encoder.fingerprints() if config.asks_to_encode else {}
        return found | {"precision": config.precision, "image_size": config.image_size, **named}

    def describe(self) -> Record:
        """Describe the vectors for the manifest."""
        return {"vectors": self.own, **({} if self.own else self.encoder.describe())}

    def require(self, towers: Iterable[Tower], work: WorkFolder) -> None:
        """Make these towers' vectors of the pool available."""
        missing = [each for each in TOWERS if each in set(towers) - self.encoded.keys()]
        if missing and not self.own:
            self.encoded |= self.encode(self._parts, missing, work.then("features", missing))

    def encode(
        self, parts: list[Part], towers: list[Tower], work: WorkFolder
    ) -> dict[Tower, EncodedParts]:
        """Encode the pool, or any other pairs that are to be compared with it."""
        for tower in towers:
            self.check_encoder(tower)
        if "text" in towers and not parts[0].options.needs_captions:
            raise InputError("A scorer uses captions, and the pool has none. Give --caption.")
        if "image" in towers and not any(p.has_images for part in parts for p in part.pieces):
            raise InputError(
                f"{parts[0].pieces[0].file.url} has no vectors and no images, and a scorer uses "
                "the vectors of images."
            )
        with self._start_engine() as engine:
            return self.encoder.encode(engine, parts, towers, work)

    def check_encoder(self, tower: Tower) -> None:
        """Refuse to go on if no encoder can give vectors of this tower."""
        named = self._config.encoders()
        if tower in named or not (named or self.own):
            return
        if self.own:
            raise InputError(
                f"The pool has its own {tower} vectors, {self.own[TOWERS.index(tower)]}. To encode "
                f"{'prompts' if tower == 'text' else 'example images'} likewise, name the model "
                f"that made them, with --model or --{tower}-encoder."
            )
        raise InputError(f"A scorer uses {tower} vectors, so give --{tower}-encoder too.")

    def _start_engine(self) -> AbstractContextManager[Engine]:
        config = self._config
        return start_worker_engine(config, needs_ray=self._is_large, at_once=config.workers)
