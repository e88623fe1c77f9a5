from equipoise.cli.output import Summary, table
from equipoise.pipeline.report.config import SweepConfig


def run(config: SweepConfig) -> Summary:
    """Compare thresholds and methods on a run's stored matches."""
    from equipoise.pipeline.report.sweep import sweep

    done = sweep(config)
    rows = table(done.table.rows(), done.table.columns)
    text = f"{rows}\nTable: {done.table_url}\nPlot: {done.plot_url}"
    return Summary(text, done.table.to_dicts())
