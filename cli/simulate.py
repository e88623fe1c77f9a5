from equipoise.cli.output import Summary, table
from equipoise.eval.simulation.config import SimulateConfig


def run(config: SimulateConfig) -> Summary:
    """Simulate how balancing reduces an estimate's error, and compare that with the theory."""
    from equipoise.eval.simulation.job import simulate

    done = simulate(config)
    means = done.results.pivot(
        "estimator", index="misspecification", values="mse", aggregate_function="mean"
    )
    lines = [
        "Mean squared error, averaged over the dependence s:",
        table(means.rows(), means.columns),
    ]
    if fallbacks := done.results["fallbacks"].sum():
        lines.append(f"{fallbacks:,} samples lacked a category, so `balanced` was the plain mean.")
    lines += ["", f"Table:  {done.table_url}", f"Figure: {done.figure_url}"]
    data = {"table": done.table_url, "figure": done.figure_url, "results": done.results.to_dicts()}
    return Summary("\n".join(lines), data)
