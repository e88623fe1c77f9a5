from equipoise.cli.output import Summary, table
from equipoise.pipeline.vocabulary.config import KeywordsConfig

_EXAMPLES = 5


def run(config: KeywordsConfig) -> Summary:
    """Build a keyword list for `curate` from captions or any other text."""
    from equipoise.pipeline.keywords import build_keywords

    lists = build_keywords(config)
    rows = [
        [url, len(each), ", ".join(each[:: len(each) // _EXAMPLES + 1])]
        for url, each in lists.items()
    ]
    options = f"--keywords {config.out} --ignore-case"
    options += f" --language {config.language}" if config.language else ""
    text = f"{table(rows, ['list', 'keywords', 'such as'])}\nCurate with: {options}"
    return Summary(text, {"lists": {url: len(each) for url, each in lists.items()}})
