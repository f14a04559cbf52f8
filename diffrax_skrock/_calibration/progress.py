"""The progress bar: the share of the budget that is spent, and on what."""

# Seconds before the bar first shows.
_DELAY = 2.0
# Most calls end well inside their budget, so a time to go would mislead.
_FORMAT = "{elapsed} |{bar:20}| {percentage:.0f}% of max_evals: {desc}"


class ProgressBar:
    def __init__(self, enabled: bool) -> None:
        # In a notebook that has no widgets this import warns, so it waits until here.
        from tqdm.auto import tqdm

        self._bar = tqdm(
            total=1,
            bar_format=_FORMAT,
            delay=_DELAY,
            miniters=0,
            leave=False,
            # With `None`, tqdm is quiet unless it writes to a terminal or a notebook.
            disable=None if enabled else True,
        )

    def show(self, share: float, activity: str) -> None:
        self._bar.set_description_str(activity, refresh=False)
        self._bar.update(min(share, 1) - self._bar.n)

    def close(self) -> None:
        self._bar.close()
