"""Pictures of results.

Start at `drawing.py`. `modes.py` lays out an SVD and `split.py` a robust PCA. Both ask `axis.py`
what each axis means, and draw what `summary.py` has reduced to the size of a panel.
"""

from streamsor.results.plot.drawing import plot

__all__ = ["plot"]
