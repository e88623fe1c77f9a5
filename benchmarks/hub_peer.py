"""Each pair's vectors and cosine from a plain transformers script with a `DataLoader`.

python -m benchmarks.hub_peer MODEL OUT.npz SHARD...
"""

import sys

import numpy as np
import torch
import webdataset
from torch.utils.data import DataLoader
from transformers import AutoModel, AutoProcessor

BATCH = 16


@torch.inference_mode()
def score(name: str, out: str, shards: list[str]) -> None:
    model = AutoModel.from_pretrained(name, dtype=torch.float32).eval()
    processor = AutoProcessor.from_pretrained(name)

    def collate(pairs):
        images, texts = map(list, zip(*pairs, strict=True))
        whole = {"padding": "max_length", "truncation": True, "return_tensors": "pt"}
        return dict(processor(images=images, text=texts, **whole))

    pairs = webdataset.WebDataset(shards, shardshuffle=False).decode("pil").to_tuple("jpg", "txt")
    loader = DataLoader(
        pairs, BATCH, num_workers=1, collate_fn=collate, multiprocessing_context="fork"
    )
    images, texts = [], []
    for batch in loader:
        output = model(**batch)
        images.append(output.image_embeds)
        texts.append(output.text_embeds)
    image, text = torch.cat(images).numpy(), torch.cat(texts).numpy()
    np.savez(out, image=image, text=text, cosine=(image * text).sum(1))


if __name__ == "__main__":
    score(sys.argv[1], sys.argv[2], sys.argv[3:])
