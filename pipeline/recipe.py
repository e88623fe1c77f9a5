"""What `--scores` and `--budget` do unless told otherwise. docs/studies.md has the evidence."""

from collections.abc import Collection

PAIR_COLUMNS = ("cosine", "alignment", "density")
SCORE_COLUMNS = (*PAIR_COLUMNS, "nearest")

# Without a budget: the weight of a pair, and the share of the pool that is kept.
DENSITY_POWER = 1.5
RECIPE = f"exp(alignment - {DENSITY_POWER} * density)"
RECIPE_SHARE = 0.1

# With a budget. `nearest` makes room by thinning images that resemble earlier ones. It is -1 for
# the first image, and null if it was not searched for; `greatest` gives both the same floor.
BUDGET_RECIPE = "exp(alignment - density - 5 * greatest(nearest, 0.3))"
OPTIONAL_COLUMNS = ("nearest",)
# With a budget, where the scores have `like`. That already favours what the pool has little of.
AIMED_RECIPE = "exp(alignment + 2 * like)"
_AIM_ALONE = "exp(2 * like)"


def choose_recipe(columns: Collection[str] | None, has_budget: bool) -> str | None:
    """Choose the weight for scores with these columns, or None if no recipe uses them.

    Without `columns`, the scores are taken to be the default ones.
    """
    has_pairs = columns is None or "alignment" in columns
    if has_budget and "like" in (columns or ()):
        return AIMED_RECIPE if has_pairs else _AIM_ALONE
    return (BUDGET_RECIPE if has_budget else RECIPE) if has_pairs else None


def soft_cap_strength(passes: float) -> float:
    """Choose the soft cap's α, for a budget of this many passes over the eligible pairs.

    Longer training needs more variety. α falls more slowly than the passes grow, so a larger
    budget is spread over more of the pool.
    """
    return float(0.9 * max(passes, 0.1) ** -0.4)
