"""Sentence-transformers models, run by that library with the modules that they declare."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sentence_transformers import SentenceTransformer
from torch import Tensor, nn

from equipoise.core.errors import InputError
from equipoise.training.encoders.encoder import TOKENIZER_PROBE, Encoder
from equipoise.training.encoders.hf.folder import ModelFolder
from equipoise.training.encoders.hf.models import (
    LOCAL_AND_SAFE,
    WEIGHT_OPTIONS,
    architecture_of,
    load_model,
)
from equipoise.training.encoders.hf.texts import (
    require_vocabulary,
    with_mask_folded_in,
    with_mask_unfolded,
)

_PROBES = [TOKENIZER_PROBE, "a"]


@dataclass(frozen=True)
class _Tokenizer:
    first_module: Any
    prompt: str | None

    def features(self, texts: str | list[str]) -> dict[str, Any]:
        texts = [texts] if isinstance(texts, str) else list(texts)
        return dict(self.first_module.preprocess(texts, prompt=self.prompt))

    def __call__(self, texts: str | list[str]) -> Tensor:
        return with_mask_folded_in(self.features(texts))


class _SentenceVectors(nn.Module):
    def __init__(self, modules: Sequence[Any], tokenize: _Tokenizer, width: int | None) -> None:
        super().__init__()
        self.steps, self.width = nn.Sequential(*modules), width
        self.pad_token = modules[0].tokenizer.pad_token_id
        # Such as the length of the prompt, which pooling may leave out.
        given = tokenize.features(_PROBES)
        self.constants = {name: v for name, v in given.items() if not isinstance(v, Tensor)}

    def forward(self, tokens: Tensor) -> Tensor:
        features = self.steps(self.constants | with_mask_unfolded(tokens, self.pad_token))
        vectors: Tensor = features["sentence_embedding"][:, : self.width]
        return vectors


def sentence_encoder(folder: ModelFolder) -> Encoder:
    """Build an encoder that gives what `SentenceTransformer.encode` gives."""
    declared = folder.read_json("modules.json")
    kinds = [module["type"].rpartition(".")[2] for module in declared]
    model = _load(folder, declared, kinds)
    modules = list(model)
    tokenize = _Tokenizer(modules[0], model.prompts.get(model.default_prompt_name))
    settings = {
        "modules": [
            [kind, folder.inner(module["path"]).read_json("config.json")]
            for kind, module in zip(kinds[1:], declared[1:], strict=True)
        ],
        "vocabulary": model.tokenizer.get_vocab(),
        "probe": tokenize(TOKENIZER_PROBE).tolist(),
        "max_tokens": model.max_seq_length,
        "width": model.truncate_dim,
        **architecture_of(modules[0].auto_model.config),
    }

    def encoder(count: int, **more: Any) -> Encoder:
        network = _SentenceVectors(modules[:count], tokenize, model.truncate_dim)
        return Encoder(folder.spec, network, tokenize, settings | {"count": count}, **more)

    raw = encoder(len(modules) - 1) if kinds[-1] == "Normalize" else None
    whole = encoder(len(modules), before_normalising=raw)
    theirs = model.encode(_PROBES, convert_to_tensor=True, show_progress_bar=False)
    if not (whole.network(tokenize(_PROBES)) - theirs).norm() <= 1e-3 * theirs.norm():
        raise _unsupported(folder)
    return whole


def _load(folder: ModelFolder, declared: list[dict[str, Any]], kinds: list[str]) -> Any:
    for module in declared:
        if not module["type"].startswith("sentence_transformers."):
            raise folder.needs_code(module["type"])
        folder.inner(module["path"]).refuse_pickles()
    made_as = folder.read_json("config_sentence_transformers.json").get("model_type")
    if kinds[0] != "Transformer" or made_as not in (None, "SentenceTransformer"):
        raise _unsupported(folder)
    model = SentenceTransformer(
        folder.path, device="cpu", model_kwargs=dict(WEIGHT_OPTIONS), **LOCAL_AND_SAFE
    )
    transformer = model[0].auto_model
    # Such a model would take a caption that looks like a file's name for that file.
    if set(model.modalities) - {"text", "message"}:
        raise _unsupported(folder)
    require_vocabulary(folder, model.tokenizer)
    # The library does not tell whether it filled missing weights with random numbers.
    load_model(folder.inner(declared[0]["path"]), type(transformer))
    if model[0].module_output_name == "token_embeddings" and hasattr(transformer, "pooler"):
        transformer.pooler = None
    return model.eval()


def _unsupported(folder: ModelFolder) -> InputError:
    return InputError(
        f"{folder.spec} is a kind of sentence-transformers model that Equipoise cannot run "
        "exactly. Choose one that pools the tokens of a text transformer into one vector."
    )
