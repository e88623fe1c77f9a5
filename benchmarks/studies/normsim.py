"""NormSim (Wang et al. 2024) as a scorer, to set beside `--like`. Run by `make aiming`.

NormSim∞ is a pair's highest cosine to any example. The published method compares images with a
task's training images. Here it gets what `--like` gets: the prompts, and the captions' vectors.
"""

from pathlib import Path

from sentence_transformers import SentenceTransformer

PROMPTS = Path("build/aiming/prompts")


class NormSim:
    """Gives a column for each file of prompts."""

    batch_size = 4096

    def __init__(self):
        model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
        self.examples = {
            path.stem: model.encode(path.read_text().splitlines(), normalize_embeddings=True)
            for path in sorted(PROMPTS.glob("*.txt"))
        }

    def __call__(self, batch):
        return {
            f"normsim_{name}": (batch.text_vectors @ examples.T).max(axis=1)
            for name, examples in self.examples.items()
        }
