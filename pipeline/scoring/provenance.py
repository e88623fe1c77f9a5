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
}
_REVISION_LENGTH = 7


def describe_vectors(manifest: Record) -> str:
    """Name the model or the stored vectors behind the scores, and say how they were compared."""
    if names := manifest.get("vectors"):
        origin = f"The vectors are the pool's own {' and '.join(names)}."
    else:
        encoders = (manifest[f"{tower}_encoder"] for tower in ("image", "text"))
        origin = f"The vectors come from {' and '.join(dict.fromkeys(map(_name, encoders)))}."
    if manifest["heads"] == "fit":
        return f"{origin} They were compared under heads fitted on the pool itself."
    if manifest["options"]["heads"] == "none":
        return f"{origin} They were compared as they are."
    return f"{origin} They share a space, and were compared as they are."


def _name(encoder: Record) -> str:
    name, revision = str(encoder["spec"]).removeprefix("hf:"), encoder.get("revision")
    return f"{name} (revision {revision[:_REVISION_LENGTH]})" if revision else name
