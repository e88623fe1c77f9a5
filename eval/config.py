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
    """Which model `evaluate` measures, and on which datasets and tasks."""

    model: str = option(
        "The model to evaluate: a folder that `train` wrote, or a pretrained image-text model, "
        "named as for `embed --model`.",
        metavar="MODEL",
        positional=True,
        path=PathUse.DATA_OR_NAME,
    )
    dataset: tuple[str, ...] = option(
        "A dataset to evaluate on: a name that clip-benchmark knows, such as `wds/vtab/cifar10`, "
        "or a folder or URL in its WebDataset layout. May be repeated.",
        (),
        metavar="DATASET",
        path=PathUse.DATA_OR_NAME,
    )
    suite: Literal["paper"] | None = option(
        "Also evaluate on the paper's eight datasets, each with the task that the paper used.", None
    )
    task: tuple[Task, ...] = option(
        "The task to run, on each dataset that suits it. May be repeated. Default: zero-shot "
        "classification or retrieval, whichever the dataset is for.",
        (),
    )
    split: str = option(
        "The split of each dataset to evaluate on. A linear probe is always fitted on the split "
        "`train`.",
        "test",
        metavar="NAME",
    )
    out: str | None = option(
        "The file or URL to write the results to, as JSON.",
        None,
        metavar="FILE.json",
        path=PathUse.OUTPUT,
    )
    offsets: Literal["retrieval", "classification", "all", "none"] = option(
        "Which zero-shot tasks subtract the trained model's offsets from the similarities. "
        "Offsets correct for images and texts that score high against everything.",
        "retrieval",
    )
    recall_k: tuple[int, ...] = option(
        "The values of K at which retrieval reports recall@K.",
        (1, 5, 10),
        metavar="K,K,...",
        minimum=1,
    )
    all_checkpoints: bool = option(
        "Evaluate every checkpoint of the model, and not only the last.", False
    )
    dataset_root: str | None = option(
        "Where to find the datasets that are given by name. In it, {dataset} stands for the "
        "name, and {dataset_cleaned} for the name with `-` in place of `/`. Default: "
        "clip-benchmark's copies on Hugging Face for names that start with wds/, and the cache "
        "for other names.",
        None,
        metavar="ROOT",
    )
    image_encoder: str | None = option(
        "Where the model's image encoder is now, if it has moved since training.",
        None,
        metavar="ENCODER",
        path=PathUse.DATA_OR_NAME,
    )
    text_encoder: str | None = option(
        "Where the model's text encoder is now, if it has moved since training.",
        None,
        metavar="ENCODER",
        path=PathUse.DATA_OR_NAME,
    )
    cache: str | None = option(
        "The folder where encoded vectors and downloaded datasets are kept. Default: "
        "$EQUIPOISE_CACHE, else ~/.cache/equipoise.",
        None,
        metavar="FOLDER",
        path=PathUse.OUTPUT,
    )
    device: Device = option("Where the model runs. `auto` uses a GPU if there is one.", "auto")
    precision: Precision = option(
        "The precision that the encoders run in. `auto` uses the precision of the features that "
        "the model was trained on, or float32 for a pretrained model.",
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
