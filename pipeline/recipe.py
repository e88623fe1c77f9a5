"""What `--scores` and `--budget` do unless told otherwise. docs/studies.md has the evidence."""

SCORE_COLUMNS = ("cosine", "alignment", "density", "nearest")

# Without a budget: the weight of a pair, and the share of the pool that is kept.
DENSITY_POWER = 1.5
RECIPE = f"exp(alignment - {DENSITY_POWER} * density)"
RECIPE_SHARE = 0.1

# With a budget. `nearest` makes room by thinning images that resemble earlier ones. It is -1 for
# the first image, and null if it was not searched for; `greatest` gives both the same floor.
BUDGET_RECIPE = "exp(alignment - density - 5 * greatest(nearest, 0.3))"
OPTIONAL_COLUMNS = ("nearest",)


def soft_cap_strength(passes: float) -> float:
    """Choose the soft cap's α, for a budget of this many passes over the eligible pairs.

    Longer training needs more variety. α falls more slowly than the passes grow, so a larger
    budget is spread over more of the pool.
    """
    return float(0.9 * max(passes, 0.1) ** -0.4)
