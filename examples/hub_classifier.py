"""A scorer that runs any image classifier from the Hugging Face hub.

For a filter of unsafe content or watermarks, set MODEL to a classifier that was trained for that.

    equipoise score pool --scorer examples/hub_classifier.py:Classifier --out scores
    equipoise curate pool --scores scores --where "predicted != 'web site'" --out run
"""

import torch
from transformers import pipeline

from equipoise.pipeline import PairBatch

# A name on the hub, or a folder. This one knows the thousand classes of ImageNet.
MODEL = "microsoft/resnet-50"


class Classifier:
    """Gives each image its likeliest class, and the probability of that class."""

    # Each worker gets a GPU of its own, where there are any.
    num_gpus = 1
    batch_size = 32

    def __init__(self) -> None:
        self.classify = pipeline(
            "image-classification",
            model=MODEL,
            device="cuda" if torch.cuda.is_available() else "cpu",
            # Weights in the older format are pickles, which can run code.
            model_kwargs={"use_safetensors": True},
        )

    def __call__(self, batch: PairBatch) -> dict[str, list[str] | list[float]]:
        best = [top for (top,) in self.classify(batch.images, top_k=1, batch_size=len(batch))]
        return {
            # ImageNet's labels list several synonyms.
            "predicted": [each["label"].split(",")[0] for each in best],
            "probability": [each["score"] for each in best],
        }
