"""`load`: a saved model, of a whole system or of plants."""

from gridkoop.koopman import storage
from gridkoop.koopman.model import KoopmanModel
from gridkoop.koopman.plants.model import PlantKoopman
from gridkoop.support.files import PathLike
from gridkoop.support.public import public


@public
def load(path: PathLike) -> KoopmanModel:
    """Open a saved model, of this release or an earlier one.

    Parameters
    ----------
    path : str or path
        What `KoopmanModel.save` wrote.

    Returns
    -------
    KoopmanModel

    Examples
    --------
    >>> import gridkoop as gk
    >>> model = gk.load_case("smib")
    >>> gk.fit(gk.sample(model, runs=10), gk.dictionary("lie", model)).save("smib.gk")
    >>> gk.load("smib.gk").state_names
    ['delta', 'omega']
    """
    return storage.read(path, _built)


def _built(reader: storage.Reader) -> KoopmanModel:
    return PlantKoopman.read(reader) if "plants" in reader.header else KoopmanModel(*reader.model())
