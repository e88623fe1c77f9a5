"""The options of `eval`."""

from dataclasses import dataclass
from typing import Literal

from equipoise.core.errors import InputError
from equipoise.core.options import PathUse, option
from equipoise.pipeline.scoring.options import Device, ImageSizeOption, Precision

Task = Literal["zeroshot_classification", "zeroshot_retrieval", "linear_probe"]

PAPER_SUITE: dict[str, Task] = {
    "wds/vtab/cifar10": "zeroshot_classification",
    "wds/vtab/cifar100": "zeroshot_classification",
    "wds/stl10": "zeroshot_classification",
    "wds/mscoco_captions": "zeroshot_retrieval",
    "wds/flickr8k": "zeroshot_retrieval",
    "wds/renderedsst2": "linear_probe",
    "wds/voc2007": "linear_probe",
    "wds/fgvc_aircraft": "linear_probe",
}


@dataclass(frozen=True, kw_only=True)
class EvalConfig(ImageSizeOption):
    """Which model to evaluate, and on what. Each field is the flag of the same name."""

    model: str = option(
        "A folder from `train`, or a pretrained image-text model, named as for `embed --model`.",
        metavar="MODEL",
        positional=True,
        path=PathUse.DATA_OR_NAME,
    )
    dataset: tuple[str, ...] = option(
        "A folder or URL in clip-benchmark's wds layout, or one of its names. May be repeated.",
        (),
        metavar="DATASET",
        path=PathUse.DATA_OR_NAME,
    )
    suite: Literal["paper"] | None = option("Add the paper's eight datasets and tasks.", None)
    task: tuple[Task, ...] = option(
        "May be repeated; each runs on the datasets that suit it. Default: their zero-shot task.",
        (),
    )
    split: str = option(
        "The split to score. A linear probe learns from `train`.", "test", metavar="NAME"
    )
    out: str | None = option(
        "The file or URL for the results.", None, metavar="FILE.json", path=PathUse.OUTPUT
    )
    offsets: Literal["retrieval", "classification", "all", "none"] = option(
        "The zero-shot tasks that subtract the model's balancing offsets.", "retrieval"
    )
    recall_k: tuple[int, ...] = option(
        "Depths of recall.", (1, 5, 10), metavar="K,K,...", minimum=1
    )
    all_checkpoints: bool = option("Evaluate every checkpoint, not only the last.", False)
    dataset_root: str | None = option(
        "Where named datasets are; {dataset} and {dataset_cleaned} stand for the name. Default: "
        "clip-benchmark's copies on Hugging Face for wds/ names, the cache for the others.",
        None,
        metavar="ROOT",
    )
    image_encoder: str | None = option(
        "The model's, if it has moved.", None, metavar="ENCODER", path=PathUse.DATA_OR_NAME
    )
    text_encoder: str | None = option(
        "The model's, if it has moved.", None, metavar="ENCODER", path=PathUse.DATA_OR_NAME
    )
    cache: str | None = option(
        "For vectors and wds/ downloads. Default: $EQUIPOISE_CACHE, else ~/.cache/equipoise.",
        None,
        metavar="FOLDER",
        path=PathUse.OUTPUT,
    )
    device: Device = option("`auto` takes a GPU if there is one.", "auto")
    precision: Precision = option(
        "Of the encoders. `auto` takes that of the model's features, or float32 for a baseline.",
        "auto",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.dataset or self.suite):
            raise InputError("Nothing to evaluate on. Give --dataset or --suite.")
        if not self.recall_k:
            raise InputError("--recall-k needs at least one value.")

    def uses_offsets(self, task: Task) -> bool:
        """Say whether this task subtracts the model's balancing offsets."""
        return task != "linear_probe" and self.offsets in ("all", task.removeprefix("zeroshot_"))
