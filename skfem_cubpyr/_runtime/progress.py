"""Progress bars."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress(label: str, total: float, show: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Yield ``report(done, note)``, which draws a bar after two seconds, on a terminal only."""
    if not (show and total > 1 and sys.stderr is not None and sys.stderr.isatty()):
        yield lambda done, note: None
        return
    try:
        from tqdm import tqdm
    except ImportError:
        yield lambda done, note: None
        return
    layout = "{l_bar}{bar}| {elapsed}, {remaining} left{postfix}"
    with tqdm(total=total, desc=label, delay=2, leave=False, bar_format=layout, miniters=0) as bar:

        def report(done: float, note: str) -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(min(max(done, 0), total) - bar.n)

        yield report
