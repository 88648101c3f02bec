"""Matrices whose size grows with the number of runs, and not with its square."""

from pyestim.matrices.arrowhead import Arrowhead
from pyestim.matrices.blocks import BORDER, Blocks
from pyestim.matrices.bordered import Bordered
from pyestim.matrices.covariance import Covariance

__all__ = ["BORDER", "Arrowhead", "Blocks", "Bordered", "Covariance"]
