"""What a user brings and gets: models by name, their weights, inputs and outputs.

Importing this package does not import torch.
"""

from ..stages.model import SplitModel
from ..stages.preprocessing import Preprocessing
from .splitting import split
from .zoo import LoadedModel, load_model

__all__ = ["LoadedModel", "Preprocessing", "SplitModel", "load_model", "split"]
