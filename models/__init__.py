"""Models cut into stages that travel as data. Importing this package does not import torch."""

from .preprocessing import Preprocessing
from .splitting import SplitModel, split
from .zoo import LoadedModel, load_model

__all__ = ["LoadedModel", "Preprocessing", "SplitModel", "load_model", "split"]
