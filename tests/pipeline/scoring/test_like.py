"""`score --like` and `--label`, which compare the pool with the user's examples and prompts."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
import transformers as tf
from PIL import Image

from equipoise.pipeline import CurateConfig, InputError, ScoreConfig, curate, limits, score
from equipoise.training import EmbedConfig, embed
from equipoise.training.tensors import read_tensors
from support import models, pools
from support.pairs import BUILTIN, caption, discs, picture, saved, write_shard
from support.vectors import topics, write_vectors

PAIRS = 60


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_shard("pool/0.tar", discs(range(PAIRS)))


def scored(pool="pool", out="scores", **options):
    found = score(ScoreConfig(pool=pool, out=out, engine="inline", **options))
    return pl.read_parquet(f"{out}/*.parquet"), found.manifest


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def with_own_vectors(**encoders):
    """Save the pool as a table with its vectors, and no images."""
    embed(EmbedConfig(shards="pool", out="features", engine="inline", **encoders))
    vectors = read_tensors("features/parts/00000000.safetensors")
    table = pl.DataFrame({"text": map(caption, range(PAIRS))})
    return write_vectors("vectors", table, vectors["image"].numpy(), vectors["text"].numpy())


@pytest.mark.parametrize("tower", ["image", "text"])
def test_like_is_its_formula_and_vectors_find_their_tower_in_a_shared_space(tower):
    table, images, texts = topics(500, (24, 24), shared=True)
    # As in a real model, each tower's vectors lie in a cone of their own.
    vectors = {"image": images + 3 * np.eye(24)[0], "text": texts - 3 * np.eye(24)[0]}
    noise = np.random.default_rng(1).normal(size=(40, 24))
    np.save("examples.npy", examples := vectors[tower][:40] + 2 * noise)
    pool = write_vectors("vectors", table, *vectors.values(), files=20)
    found, manifest = scored(pool, like="examples.npy")

    centre = unit(vectors[tower]).mean(0)
    cosines = unit(unit(vectors[tower]) - centre) @ unit(unit(examples) - centre).T
    kernel = np.exp(cosines / 0.1)
    np.testing.assert_allclose(found["like"], np.log((kernel / kernel.mean(0)).mean(1)), atol=2e-3)
    record = manifest["scorers"][-1]
    assert record["examples"] == {
        "from": "examples.npy",
        "count": 40,
        "kind": "vectors",
        "tower": tower,
    }
    worst = cosines.max(0).argmin()
    assert record["worst_covered"][0] == {
        "example": f"row {worst}",
        "similarity": pytest.approx(cosines[:, worst].max(), abs=1e-3),
        "key": table["uid"][int(cosines[:, worst].argmax())],
        "caption": table["text"][int(cosines[:, worst].argmax())],
    }


@pytest.mark.usefixtures("no_charts")
def test_a_budget_aims_by_it_and_a_rare_example_gets_as_much_as_a_common_one():
    table, images, texts = topics(3000, wrong=0)
    topic = table["topic"].to_numpy()
    np.save("examples.npy", [texts[topic == each].mean(0) for each in (0, 7)])
    found, _ = scored(pool := write_vectors("vectors", table, images, texts), like="examples.npy")
    mass = np.exp(found["like"].to_numpy()) / len(table)
    assert (topic == 0).sum() > 40 * (topic == 7).sum()
    assert mass.sum() == pytest.approx(1, abs=0.01)
    assert [mass[topic == each].sum() for each in (0, 7)] == pytest.approx([0.5, 0.5], abs=0.16)

    for scores in ("scores", "scores/00000000.parquet"):
        run = curate(CurateConfig(pool=pool, scores=scores, budget=600, out="run", overwrite=True))
        assert run.manifest["resolved"]["weight"] == "exp(alignment + 2 * like)"
        assert np.array(pools.column(run, "copies"))[topic == 7].mean() > 3
    run = curate(CurateConfig(pool=pool, scores="scores", out="unaimed"))
    assert "only --budget or a --weight of your own aims" in run.manifest["warnings"][0]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("prompts.txt", "a red disc\r\n\r\n<b>zebra</b>, striped\r\na red disc\r\n"),
        ("prompts.json", '["a red disc", "<b>zebra</b>, striped"]'),
        ("prompts.csv", 'prompt\na red disc\n"<b>zebra</b>, striped"\n'),
        ("prompts.jsonl", '{"caption": "a red disc"}\n{"caption": "<b>zebra</b>, striped"}\n'),
    ],
)
@pytest.mark.usefixtures("no_charts")
def test_prompts_are_compared_with_captions_and_the_report_lists_the_uncovered(name, content):
    found, manifest = scored(like=pools.write(Path(name), content), **BUILTIN)
    assert {row % 6 for row in found["like"].arg_sort(descending=True)[:5]} == {0}
    listed = [each["example"] for each in manifest["scorers"][-1]["worst_covered"]]
    assert listed == ["<b>zebra</b>, striped", "a red disc"]
    curate(CurateConfig(pool="pool", scores="scores", budget=60, out="run"))
    assert "<bdi>&lt;b&gt;zebra&lt;/b&gt;, striped</bdi>" in Path("run/report.html").read_text()


def test_one_models_prompts_are_compared_with_the_images(tmp_path):
    models.save_clip(tmp_path / "clip")
    twins = {name: {"png": picture(0), "txt": name} for name in ("a red disc", "blue")}
    write_shard("pool/1.tar", twins)
    found, manifest = scored(like=pools.write(Path("p.txt"), "a red disc\n"), model="clip")
    assert manifest["scorers"][-1]["examples"]["tower"] == "image"
    assert found["like"][-1] == pytest.approx(found["like"][-2], abs=1e-5)
    assert found["like"].std() > 0.01
    assert not any("copies" in each for each in manifest["warnings"])


def test_example_images_are_compared_with_images_and_copies_of_them_get_a_warning():
    original = Image.radial_gradient("L").resize((32, 32))
    write_shard("pool/1.tar", {"ring": {"png": saved(original), "txt": "a ring"}})
    for size in range(8, 14):
        square = Image.new("RGB", (32, 32))
        square.paste("blue", (size, size, 2 * size, 2 * size))
        pools.write(f"blue/{size}.png", saved(square))
    found, manifest = scored(like="blue", **BUILTIN)
    assert {row % 6 for row in found["like"].arg_sort(descending=True)[:5]} == {2}
    assert not any("copies" in each for each in manifest["warnings"])

    copy = original.resize((64, 64))
    pools.write(Path("blue/leaked.jpg"), saved(copy, "jpeg", quality=90))
    with pytest.raises(InputError, match="other examples for the scorer like"):
        scored(like="blue", **BUILTIN)
    warning = scored(like="blue", overwrite=True, **BUILTIN)[1]["warnings"][-1]
    assert (
        "copies of 1 of the 7 examples of --like: its sample 'ring' is a copy of 'leaked'"
        in warning
    )


def test_with_the_pools_own_vectors_an_encoder_serves_the_prompts_alone_and_is_checked():
    pool, prompts = with_own_vectors(**BUILTIN), pools.write(Path("p.txt"), "a red disc\n")
    encoded, _ = scored(like=prompts, out="encoded", **BUILTIN)
    before, _ = scored(pool)
    found, _ = scored(pool, like=prompts, text_encoder="builtin:words")
    assert found.drop("like").equals(before)
    np.testing.assert_allclose(found["like"], encoded["like"], atol=1e-3)

    with pytest.raises(InputError, match="name the model that made them, with --model or --text-e"):
        scored(pool, "a", like=prompts)
    arrays = dict(np.load("vectors/000.npz"))
    np.savez("vectors/000.npz", **arrays | {"b32_txt": arrays["b32_txt"][:, ::-1]})
    with pytest.raises(InputError, match="builtin:words did not make the pool's text vectors"):
        scored(pool, "b", like=prompts, text_encoder="builtin:words")


def test_examples_that_cannot_be_right_are_refused_or_warned_of(monkeypatch):
    pool = write_vectors("vectors", *topics(200, (400, 16)))

    def like(vectors):
        np.save("e.npy", vectors)
        return scored(pool, like="e.npy", scorer="nearest", overwrite=True)[1]

    foreign = np.random.default_rng(0).normal(size=(9, 400))
    assert "no closer to the pool than chance" in like(foreign)["warnings"][0]
    with pytest.raises(InputError, match="are 5 wide, and the pool's image vectors 400 and text"):
        like(np.ones((3, 5)))
    with pytest.raises(InputError, match=r"the example 'row 0' has .* zero or not finite"):
        like(np.zeros((3, 16)))
    with pytest.raises(InputError, match="pickled objects"):
        like(np.array([{}]))
    monkeypatch.setattr(limits, "EXAMPLES", 8)
    with pytest.raises(InputError, match="9 examples are over the limit of 8"):
        like(foreign)


def test_a_label_is_the_prompt_that_the_model_ranks_first_even_without_captions(tmp_path):
    model, prompts = models.save_clip(tmp_path / "clip"), ["a red disc", "blue", "a cat, sitting"]
    pools.write_files(Path("alone"), {f"{n:02d}.png": picture(n) for n in range(12)})
    labels = [f"kind={pools.write(Path('k.txt'), chr(10).join(prompts))}", "two=blue, a red disc"]
    found, manifest = scored("alone", label=labels, model="clip")
    assert manifest["columns"] == ["kind", "kind_confidence", "two", "two_confidence"]

    images = [Image.open(path) for path in sorted(Path("alone").iterdir())]
    process = tf.AutoProcessor.from_pretrained("clip")
    theirs = model(**process(images=images, text=prompts, padding=True, return_tensors="pt"))
    logits = 100 * theirs.image_embeds @ theirs.text_embeds.T
    assert found["kind"].to_list() == [prompts[at] for at in logits.argmax(1)]
    assert found["two"].to_list() == [prompts[at] for at in logits[:, :2].argmax(1)]
    np.testing.assert_allclose(found["kind_confidence"], logits.softmax(1).amax(1), atol=1e-2)


def test_a_label_needs_a_shared_space_and_two_prompts():
    with pytest.raises(InputError, match="share a space, but the encoders are not the two towers"):
        scored(label="kind=red,blue", **BUILTIN)
    pool = with_own_vectors(**BUILTIN)
    with pytest.raises(InputError, match="share a space, but the pool's b32_img and b32_txt"):
        scored(pool, label="kind=red,blue", text_encoder="builtin:words", overwrite=True)
    for label, message in [
        ("kind=red,", "two or more"),
        ("kind=a,b.txt", "no such file"),
        ("kind", "is not NAME=PROMPTS"),
        ("cosine=red,blue", "clashes with that of pairs"),
    ]:
        with pytest.raises(InputError, match=message):
            scored(label=label)


@pytest.mark.usefixtures("no_charts")
def test_labels_from_a_pools_own_vectors_filter_and_balance():
    arrays = np.load(with_own_vectors(**BUILTIN) / "000.npz")
    texts = np.concatenate([np.load(f"vectors/00{n}.npz")["b32_txt"] for n in range(3)])
    table, rng = pl.read_parquet("vectors/*.parquet"), np.random.default_rng(0)
    assert len(arrays["b32_txt"]) < len(table)
    options = {"label": "kind=red,green,blue,yellow,cyan,magenta", "text_encoder": "builtin:words"}
    with pytest.raises(InputError, match="do not seem to"):
        scored(write_vectors("apart", table, rng.normal(size=texts.shape), texts), "a", **options)

    found, _ = scored(pool := write_vectors("shared", table, texts, texts), **options)
    assert found["kind"].to_list() == [each.split()[1] for each in table["text"]]
    chosen = {"where": "kind != 'red'", "balance_on": "kind=even", "size": 20}
    run = curate(CurateConfig(pool=pool, scores="scores", out="run", **chosen))
    assert np.bincount(np.arange(PAIRS) % 6, pools.column(run, "copies")).tolist() == [0, *[4] * 5]


@pytest.mark.slow
def test_siglips_prompts_find_their_subject_among_real_photos(shared, from_hub):
    model, pool = "google/siglip-base-patch16-224", shared / "data/flickr8k/siglip"
    from_hub(model)
    prompts = pools.write(Path("p.txt"), "a person riding a bicycle\na mountain bike\n")
    found, _ = scored(pool, like=prompts, model=model)
    pairs = pl.read_parquet(pool / "*.parquet").with_columns(found["like"]).filter(swapped=False)
    assert pairs.top_k(10, by="like")["text"].str.contains("(?i)bik|cycl|motocross").sum() >= 8
