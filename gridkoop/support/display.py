"""How results show themselves. The drawing is in `report`, which is loaded on first use."""

import importlib
from typing import Any


def _notebook() -> Any:
    # By name, since `report` lies above every result that it shows.
    return importlib.import_module("gridkoop.report.notebook")


class Summarised:
    """Shows a table in a notebook."""

    def _repr_html_(self) -> str:
        return str(_notebook().as_html(self))


class Plottable(Summarised):
    """Has a picture too."""

    def plot(self, figure: Any = None) -> Any:
        """Draw this result.

        Parameters
        ----------
        figure : matplotlib.figure.Figure, optional
            An empty figure to draw on, such as ``pyplot.figure()`` for a window.

        Returns
        -------
        matplotlib.figure.Figure
            A notebook shows it, and its ``savefig`` writes it.

        Examples
        --------
        >>> import gridkoop as gk
        >>> figure = gk.simulate(gk.load_case("smib"), x0=[1.0, 0.0]).plot()
        >>> figure.savefig("swing.png")
        """
        return _notebook().plot(self, figure)
