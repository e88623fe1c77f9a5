"""Says in words where a folder's scores came from, and what each of them means."""

from equipoise.core.output.folder import Record

MEANINGS = {
    "cosine": "How similar the caption's vector is to the image's, from −1 to 1.",
    "alignment": (
        "How well the caption fits this image, compared with the pool's other captions and "
        "images. Above 0, it fits better than chance."
    ),
    "density": "How common the pair's subject is in the pool. Rare subjects score low.",
    "nearest": "How similar the image is to the closest earlier one. Copies score nearly 1.",
    "like": (
        "How much likelier the pair is among your examples than in the pool, as a logarithm. "
        "Above 0, it is likelier among them."
    ),
}
_REVISION_LENGTH = 7


def scorer_record(manifest: Record, name: str) -> Record | None:
    """Find what the manifest says about one scorer."""
    return next((each for each in manifest.get("scorers", ()) if each["name"] == name), None)


def column_meanings(manifest: Record) -> dict[str, str]:
    """Say what each column means or, if it is the user's own, which scorer wrote it."""
    meanings = dict(MEANINGS)
    for scorer in manifest.get("scorers", ()):
        if "code" in scorer["settings"]:
            meanings |= dict.fromkeys(scorer["columns"], f"From the scorer {scorer['name']}.")
        elif "prompts" in scorer:
            label, confidence = scorer["columns"]
            meanings[label] = f"Which of {scorer['prompts']:,} prompts best fits the image."
            meanings[confidence] = "The model's probability for the prompt that it chose."
    return meanings


def describe_vectors(manifest: Record) -> str:
    """Name the model or the stored vectors behind the scores, and say how they were compared.

    The result is empty if no scorer used vectors.
    """
    records = [manifest, *manifest.get("scorers", ())]
    if not (source := next((each for each in records if "vectors" in each), None)):
        return ""
    if names := source["vectors"]:
        origin = f"The vectors are the pool's own {' and '.join(names)}."
    else:
        encoders = filter(None, (source.get(f"{tower}_encoder") for tower in ("image", "text")))
        origin = f"The vectors come from {' and '.join(dict.fromkeys(map(_name, encoders)))}."
    if "heads" not in manifest:
        return origin
    if manifest["heads"] == "fit":
        return f"{origin} They were compared through linear heads, fitted on the pool itself."
    pairs = scorer_record(manifest, "pairs")
    if (pairs["settings"] if pairs else manifest["options"])["heads"] == "none":
        return f"{origin} They were compared as they are."
    return f"{origin} They share a space, and were compared as they are."


def _name(encoder: Record) -> str:
    name, revision = str(encoder["spec"]).removeprefix("hf:"), encoder.get("revision")
    return f"{name} (revision {revision[:_REVISION_LENGTH]})" if revision else name
