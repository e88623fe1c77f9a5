"""Reads shards with a trainer's own data loader."""


def open_clips_samples(shards):
    """The caption of each sample that open_clip decodes from the pattern `shards`."""
    import torch
    from open_clip.model_traits import CLIP_TRAITS
    from open_clip_train.data import get_wds_dataset
    from open_clip_train.params import parse_args

    captions = []

    def tokenize(text):
        captions.append(text)
        return torch.tensor([[len(captions) - 1]])

    arguments = parse_args(["--val-data", shards, "--workers", "0", "--batch-size", "4"])
    arguments.world_size = 1
    data = get_wds_dataset(
        arguments,
        lambda image: torch.tensor(image.size),
        is_train=False,
        model_traits=CLIP_TRAITS,
        tokenizer=tokenize,
    )
    return [captions[at] for batch in data.dataloader for at in batch["text"].ravel().tolist()]
